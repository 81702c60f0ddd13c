"""Transition density matrices between two states, each on its own determinants.

A density matrix is a quadratic form Q(c) = <c|O|c>. So for real states a and b,

    <a|O|b> = (Q(a + b) - Q(a - b)) / 4 + Im Q(a + ib) / 2,

which is the polarisation identity. The first term is the symmetric part, and the second the antisymmetric.
"""

from collections.abc import Callable, Sequence

import numpy as np

from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.rows import unique_rows
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.densities import DensityMatrices


def align_states(states: Sequence[Terms]) -> tuple[np.ndarray, np.ndarray]:
    """Return all the determinants of some real states, sorted, and a row of coefficients for each state."""
    determinants, positions = unique_rows(np.vstack([state.determinants for state in states]), np)
    vectors = np.zeros((len(states), len(determinants)))
    owners = np.repeat(np.arange(len(states)), [len(state.values) for state in states])
    vectors[owners, positions] = np.concatenate([state.values for state in states])
    return determinants, vectors


def make_transition_rdm1(coordinator: Coordinator, bra: Terms, ket: Terms, norb: int) -> np.ndarray:
    """Return <bra|a+_q a_p|ket> at ``[p, q]``, summed over spins, as PySCF's ``trans_rdm1`` does.

    Args:
        coordinator: Of the workers that do the sums.
        bra: A real state, in any normalisation.
        ket: Another, with the same electrons of each spin. Its determinants may differ.
        norb: The number of spatial orbitals.
    """
    return _polarise(coordinator, bra, ket, norb, lambda each: (np.add(*each.make_rdm1s()),))[0]


def make_transition_rdm12(
    coordinator: Coordinator, bra: Terms, ket: Terms, norb: int
) -> tuple[np.ndarray, ...]:
    """Return ``make_transition_rdm1``, and <bra|a+_p a+_r a_s a_q|ket> at ``[p, q, r, s]``."""
    return _polarise(coordinator, bra, ket, norb, DensityMatrices.make_rdm12)


def _polarise(
    coordinator: Coordinator,
    bra: Terms,
    ket: Terms,
    norb: int,
    read: Callable[[DensityMatrices], tuple[np.ndarray, ...]],
) -> tuple[np.ndarray, ...]:
    """Two forms suffice, since Re Q(a + ib) = Q(a) + Q(b) = (Q(a + b) + Q(a - b)) / 2."""
    determinants, vectors = align_states([bra, ket])
    # With equal norms, neither state drowns in the other's rounding errors.
    scales = [np.linalg.norm(vector) or 1.0 for vector in vectors]
    first, second = vectors[0] / scales[0], vectors[1] / scales[1]
    plain, turned = (
        read(DensityMatrices.on_coordinator(coordinator, determinants, first + phase * second, norb))
        for phase in (1, 1j)
    )
    return tuple(
        scales[0] * scales[1] * (real - mixed.real + mixed.imag) / 2
        for real, mixed in zip(plain, turned, strict=True)
    )
