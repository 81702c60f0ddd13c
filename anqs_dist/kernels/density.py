"""What a device provides for reduced density matrices.

Taking one or two particles out of a determinant leaves a *residue* R. Inserting sum_R |R><R| = 1 gives

    <psi|a+_p a+_q a_s a_r|psi> = sum_R conj(v_pq) v_rs,    v_rs = <R|a_s a_r|psi>,

and likewise for one particle. Each residue's vector v has few non-zero entries, so summing their outer
products costs as much as finding the coupled pairs. Particles are electrons or holes; see `StringTables`.
"""

from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.partition import Partition


class Products(NamedTuple):
    """Sums over pairs of determinants, each pair once: adding the Hermitian conjugate completes them.

    Attributes:
        moves: If one particle moves, <a+_p a_r> at ``[p, r]``. If two do, <a+_p a+_q a_s a_r> at
            ``[p * norb + q, r * norb + s]``, with p < q and r < s for equal spins, and p and r up for
            opposite ones. Elements with a repeated spin orbital are undefined.
        watched: <a+_p a_r n_k> at ``[p, r, spin of k, k]``, where k is a spectator: a particle that stays
            where it is. Undefined likewise, and empty unless spectators were asked for.
    """

    moves: Array
    watched: Array


class DensitySums(Protocol):
    """Sums for distinct determinants that all have the same electrons of each spin."""

    def list_slots(self, determinants: Array, n_slots: int) -> Array:
        """As ``PairSearch.list_slots``."""

    def index(self, determinants: Array, partition: Partition | None = None) -> Any:
        """As ``PairSearch.index``."""

    def sum_products(
        self, index: Any, share: Share, coefficients: Array, spins: tuple[int, ...], *, spectators: bool
    ) -> Products:
        """Return one share of the sums.

        Args:
            index: The determinants, from `index`.
            share: The part of the pairs to sum over.
            coefficients: The determinants' CI coefficients, float64 or complex128, shape ``(n,)``.
            spins: Those of the particles that move, with 0 for up: ``(0,)``, ``(1,)``, ``(0, 0)``,
                ``(1, 1)`` or ``(0, 1)``.
            spectators: Whether to fill ``watched`` too, for one particle that moves.
        """


def make_products(norb: int, n_moving: int, dtype: np.dtype, xp: ModuleType, *, spectators: bool) -> Products:
    """Return `Products` that are all zero.

    Args:
        norb: The number of spatial orbitals.
        n_moving: The number of particles that move, 1 or 2.
        dtype: That of the coefficients.
        xp: The array module, NumPy or CuPy.
        spectators: Whether ``watched`` is needed.
    """
    moves = xp.zeros((norb**n_moving, norb**n_moving), dtype=dtype)
    return Products(moves, xp.zeros((norb, norb, 2, norb * spectators), dtype=dtype))
