"""The Metropolis proposals.

A move swaps the occupations of one or two pairs of spin orbitals, so it is its own inverse, and it is drawn
without regard to the configuration. The proposal is therefore symmetric, and accepting x -> y with the
probability min(1, |psi(y) / psi(x)|^power) gives detailed balance for |psi|^power.
"""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array

# The part of each kind of move that is spread evenly over the pairs, so that every configuration is reached.
_UNIFORM_PART = 0.1


class Moves(NamedTuple):
    """A table from which moves are drawn uniformly. A likelier move has more rows.

    Attributes:
        swaps: Shape ``(moves, 4)``: two pairs of spin orbitals to swap. The pair (0, 0) swaps nothing.
        labels: Each spin orbital's irrep, shape ``(2 norb,)``, numbered so that XOR is the direct product.
            A move that would change the configuration's irrep is rejected.
    """

    swaps: Array
    labels: Array


class Walk(NamedTuple):
    """Markov chains after some Metropolis steps.

    Attributes:
        chains: Their packed configurations, shape ``(n, words)``.
        amplitudes: psi there, shape ``(n,)``.
        before: psi at the configurations where they began.
        accepted: How many moves each has accepted.
    """

    chains: Array
    amplitudes: Array
    before: Array
    accepted: Array


def list_moves(hopping: np.ndarray, exchange: np.ndarray, irreps: np.ndarray) -> Moves:
    """Tabulate hops of one particle, swaps of two whole orbitals, and a few pairs of independent hops.

    Hops, and half of the swaps, pick the orbitals p and q in proportion to ``|hopping[p, q]|``. The other
    swaps, which can exchange two spins, go by ``|exchange[p, q]|``.

    Args:
        hopping: Effective one-body integrals, shape ``(norb, norb)``. Only their ratios matter.
        exchange: The integrals (pq|qp), likewise.
        irreps: Each orbital's irrep, shape ``(norb,)``; all zero to conserve none.
    """
    rng = np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(len(hopping), 1))
    count = max(4096, 20 * len(pairs))

    def draw(matrix: np.ndarray, size: int) -> np.ndarray:
        strengths = np.abs(matrix[tuple(pairs.T)]) + 1e-30
        edges = np.cumsum((1 - _UNIFORM_PART) * strengths / strengths.sum() + _UNIFORM_PART / len(pairs))
        return 2 * pairs[np.searchsorted(edges, (np.arange(size) + 0.5) / size)]

    hops = [np.pad(draw(hopping, count) + spin, [(0, 0), (0, 2)]) for spin in (0, 1)]
    swaps = [np.tile(draw(matrix, count), 2) + np.array([0, 0, 1, 1]) for matrix in (hopping, exchange)]
    orbitals = rng.choice(pairs, (count // 2, 2))
    doubles = (2 * orbitals + rng.integers(2, size=(count // 2, 2, 1))).reshape(-1, 4)
    doubles = doubles[np.diff(np.sort(doubles)).all(axis=1)]  # Overlapping swaps would not undo themselves.
    return Moves(np.vstack([*hops, *swaps, doubles]).astype(np.int16), np.repeat(irreps, 2).astype(np.int64))
