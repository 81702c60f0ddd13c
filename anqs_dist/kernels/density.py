r"""What a device provides for density matrices.

Taking particles out of a state leaves, for each residue, a short vector over the emptied orbitals. A density
matrix is the sum of the outer products of these vectors, which costs as much as finding the coupled pairs.
"""

from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.partition import Partition


class Products(NamedTuple):
    r"""Sums over pairs of determinants, each pair once: adding the Hermitian conjugate completes them.

    Attributes:
        moves: If one particle moves, :math:`\langle a^\dagger_p a_r \rangle` at ``[p, r]``. If two do,
            :math:`\langle a^\dagger_p a^\dagger_q a_s a_r \rangle` at ``[p * norb + q, r * norb + s]``, with
            p < q and r < s for equal spins, and p and r up for opposite ones. Elements with a repeated spin
            orbital are undefined.
        watched: :math:`\langle a^\dagger_p a_r n_k \rangle` at ``[p, r, spin of k, k]``, undefined likewise;
            empty unless spectators were asked for.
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
        """Return one share of the sums, for float64 or complex128 coefficients.

        ``spins`` are those of the particles that move: ``(0,)``, ``(1,)``, ``(0, 0)``, ``(1, 1)`` or ``(0,
        1)``.
        """


def make_products(norb: int, n_moving: int, dtype: np.dtype, xp: ModuleType, *, spectators: bool) -> Products:
    """Return zeros, for so many particles that move."""
    moves = xp.zeros((norb**n_moving, norb**n_moving), dtype=dtype)
    return Products(moves, xp.zeros((norb, norb, 2, norb * spectators), dtype=dtype))
