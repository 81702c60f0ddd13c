"""The symmetry sector of a Hamiltonian that is known only as Pauli terms."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, pack_integers, unpack_bits, unpack_integers
from anqs_dist.hamiltonian.pauli import PauliTable, collect_terms, make_qubit_masks
from anqs_dist.hamiltonian.sector import Sector, find_parity_masks

DESCENTS = 8


class ZSum(NamedTuple):
    """A weighted sum of strings of Z. ``factors`` marks each one's qubits, shape ``(strings, qubits)``."""

    factors: sparse.csr_array
    weights: np.ndarray

    @classmethod
    def from_strings(cls, strings: np.ndarray, weights: np.ndarray, n_qubits: int) -> Self:
        """Take packed masks."""
        return cls(sparse.csr_array(unpack_bits(strings, n_qubits), dtype=np.float64), weights)

    def expand(self, bits: np.ndarray) -> tuple[float, np.ndarray]:
        """Return its value on a determinant, and what flipping qubits p and q adds; p alone if q is p."""
        factors = self.factors
        terms = self.weights * (1 - 2 * (factors @ bits % 2))
        alone = -2 * (factors.T @ terms)
        changes = alone[:, None] + alone + 4 * (factors.T @ sparse.diags_array(terms) @ factors).toarray()
        np.fill_diagonal(changes, alone)
        return float(terms.sum()), changes


def label_counts(masks: Iterable[int], n_qubits: int) -> np.ndarray:
    """Return, for each qubit, the number from 1 of the count mask that holds it, or 0."""
    under_masks = unpack_bits(pack_integers(masks, n_qubits), n_qubits)
    return np.arange(1, len(under_masks) + 1) @ under_masks


def allow_flips(counted: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Tell which of the flips of ``ZSum.expand`` keep the counts."""
    return (counted[:, None] == counted) & ((counted == 0) | (bits[:, None] != bits))


def measure_leak(table: PauliTable, mask: int) -> float:
    """Return the largest term of the commutator with the count of set bits under a mask; 0 if conserved."""
    # The count is a sum of (1 - Z_q) / 2, and a term that flips q has the commutator 2 (term) Z_q with Z_q.
    groups = table.groups
    counted = table.xy & pack_integers([mask], table.n_qubits)
    terms, qubits = np.nonzero(unpack_bits(counted, table.n_qubits)[groups])
    yz = table.yz[terms] ^ make_qubit_masks(table.n_qubits)[0][qubits]
    commutator = collect_terms(table.n_qubits, table.xy[groups[terms]], yz, table.coefficients[terms])
    return float(np.abs(commutator.coefficients).max(initial=0))


def find_qubit_sector(table: PauliTable, counts: dict[int, int]) -> Sector:
    """Find all conserved parities, and a low reference determinant with so many set bits under each mask."""
    rng = np.random.default_rng(0)
    # In sorted order the high qubits would come last, and the null space stay large until the end.
    flips = unpack_integers(rng.permutation(table.xy))
    parity_masks = find_parity_masks(flips, table.n_qubits, implied=counts)

    still = table.n_flips == 0
    diagonal = ZSum.from_strings(table.yz[still], table.coefficients[still].real, table.n_qubits)
    counted, minima = label_counts(counts, table.n_qubits), []
    for attempt in range(DESCENTS):
        bits = rng.integers(2, size=table.n_qubits) * (counted == 0) * (attempt > 0)
        for label, count in enumerate(counts.values(), 1):
            qubits = np.flatnonzero(counted == label)
            bits[(rng.permutation(qubits) if attempt else qubits)[:count]] = 1
        minima.append(_descend(diagonal, counted, bits))
    lowest = min(minima, key=lambda minimum: minimum[0])[1]
    return Sector(table.n_qubits, unpack_integers(pack_bits(lowest[None]))[0], tuple(counts), parity_masks)


def _descend(diagonal: ZSum, counted: np.ndarray, bits: np.ndarray) -> tuple[float, np.ndarray]:
    """Flip the best one or two qubits until none lowers the diagonal element; return it, and the bits."""
    noise = 1e-12 * np.abs(diagonal.weights).sum()
    while True:
        energy, changes = diagonal.expand(bits)
        changes[~allow_flips(counted, bits)] = 0
        if changes.min() >= -noise:
            return energy, bits
        bits[np.unique(np.unravel_index(changes.argmin(), changes.shape))] ^= 1
