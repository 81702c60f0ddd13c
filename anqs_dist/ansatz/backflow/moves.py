"""The Metropolis moves. Each undoes itself, and is drawn whatever the configuration, so all are symmetric."""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array

# The part of each kind of move that ignores the integrals, so that every configuration can be reached.
_BLIND = 0.1


class Moves(NamedTuple):
    """A table from which moves are drawn evenly.

    Attributes:
        swaps: Each row is two pairs of qubits that swap their occupations; (0, 0) swaps nothing.
        labels: Each qubit's irrep. A move that would change the product of the occupied ones is rejected.
    """

    swaps: Array
    labels: Array


class Walk(NamedTuple):
    """Where chains have got to, psi there and where they began, and how many moves each has accepted."""

    chains: Array
    amplitudes: Array
    before: Array
    accepted: Array


def list_moves(hopping: np.ndarray, exchange: np.ndarray, irreps: np.ndarray) -> Moves:
    """Mix hops of one spin, swaps of two whole orbitals, and a few pairs of unrelated hops.

    Pairs of orbitals come up by the size of their ``hopping`` and ``exchange`` integrals.
    """
    rng, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(len(hopping), 1))
    count = max(4096, 20 * len(pairs))

    def draw(matrix: np.ndarray, size: int) -> np.ndarray:
        strengths = np.abs(matrix[tuple(pairs.T)]) + 1e-30
        edges = np.cumsum((1 - _BLIND) * strengths / strengths.sum() + _BLIND / len(pairs))
        return 2 * pairs[np.searchsorted(edges, (np.arange(size) + 0.5) / size)]

    hops = [np.pad(draw(hopping, count) + spin, [(0, 0), (0, 2)]) for spin in (0, 1)]
    swaps = [np.tile(draw(matrix, count), 2) + np.array([0, 0, 1, 1]) for matrix in (hopping, exchange)]
    doubles = (2 * rng.choice(pairs, (count // 2, 2)) + rng.integers(2, size=(count // 2, 2, 1))).reshape(
        -1, 4
    )
    doubles = doubles[np.diff(np.sort(doubles)).all(axis=1)]
    return Moves(np.vstack([*hops, *swaps, doubles]).astype(np.int16), np.repeat(irreps, 2).astype(np.int64))
