"""Transition density matrices between two states, each on its own determinants.

A density matrix is a quadratic form Q(c) = <c|O|c>. So for real states a and b,

    <a|O|b> = (Q(a + b) - Q(a - b)) / 4 + Im Q(a + ib) / 2,

which is the polarisation identity. The first term is the symmetric part, and the second the antisymmetric.
"""

from collections.abc import Callable

import numpy as np

from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.rows import unique_rows
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.densities import DensityMatrices


def make_transition_rdm1(coordinator: Coordinator, bra: Terms, ket: Terms, norb: int) -> np.ndarray:
    """Return <bra|a+_q a_p|ket> at ``[p, q]``, summed over spins, as PySCF's ``trans_rdm1`` does."""
    return _polarise(coordinator, bra, ket, norb, lambda each: (np.add(*each.make_rdm1s()),))[0]


def make_transition_rdm12(
    coordinator: Coordinator, bra: Terms, ket: Terms, norb: int
) -> tuple[np.ndarray, ...]:
    """Return the one- and two-particle matrices, as PySCF's ``trans_rdm12`` does."""
    return _polarise(coordinator, bra, ket, norb, DensityMatrices.make_rdm12)


def _polarise(
    coordinator: Coordinator,
    bra: Terms,
    ket: Terms,
    norb: int,
    read: Callable[[DensityMatrices], tuple[np.ndarray, ...]],
) -> tuple[np.ndarray, ...]:
    """Two forms suffice, since Re Q(a + ib) = Q(a) + Q(b) = (Q(a + b) + Q(a - b)) / 2."""
    determinants, positions = unique_rows(np.vstack([bra.determinants, ket.determinants]), np)
    # With equal norms, neither state drowns in the other's rounding errors.
    scales = [np.linalg.norm(each.values) or 1.0 for each in (bra, ket)]
    first, second = np.zeros((2, len(determinants)))
    first[positions[: len(bra.values)]] = bra.values / scales[0]
    second[positions[len(bra.values) :]] = ket.values / scales[1]
    plain, turned = (
        read(DensityMatrices(coordinator, determinants, first + phase * second, norb)) for phase in (1, 1j)
    )
    return tuple(
        scales[0] * scales[1] * (real - mixed.real + mixed.imag) / 2
        for real, mixed in zip(plain, turned, strict=True)
    )
