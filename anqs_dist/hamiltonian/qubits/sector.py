"""The symmetry sector of a Hamiltonian that is known only as Pauli terms."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, pack_integers, unpack_bits, unpack_integers
from anqs_dist.hamiltonian.pauli import PauliTable, collect_terms, make_qubit_masks
from anqs_dist.hamiltonian.sector import Sector, find_parity_masks

_DESCENTS = 8  # starts of the search for a reference: the lowest qubits set, then random ones


class ZSum(NamedTuple):
    """A diagonal operator sum_s w_s Z_s, whose value on a determinant x is sum_s w_s (-1)^|x AND s|.

    Attributes:
        factors: 1 where a string has Z on a qubit, shape ``(strings, n_qubits)``.
        weights: w, shape ``(strings,)``.
    """

    factors: sparse.csr_array
    weights: np.ndarray

    @classmethod
    def from_strings(cls, strings: np.ndarray, weights: np.ndarray, n_qubits: int) -> Self:
        """Pair masks of Z factors, shape ``(strings, words)``, with their weights."""
        return cls(sparse.csr_array(unpack_bits(strings, n_qubits), dtype=np.float64), weights)

    @classmethod
    def from_diagonal(cls, table: PauliTable) -> Self:
        """Take the terms that flip no qubit, whose sum on a determinant x is <x|H|x>."""
        is_diagonal = table.n_flips == 0
        return cls.from_strings(table.yz[is_diagonal], table.coefficients[is_diagonal].real, table.n_qubits)

    def expand(self, bits: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the value on a determinant of zeros and ones, and its change under each one or two flips.

        Flipping p negates the terms t_s that hold p, which adds d_p = -2 sum t_s. Flipping p and q adds
        d_p + d_q + 4 sum t_s over the terms that hold both, since those keep their sign. The changes have
        the shape ``(n_qubits, n_qubits)``, with d on the diagonal.
        """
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
    """Tell which of the flips of `ZSum.expand` keep the counts, given the labels of `label_counts`."""
    return (counted[:, None] == counted) & ((counted == 0) | (bits[:, None] != bits))


def measure_commutator(table: PauliTable, mask: int) -> float:
    """Return the largest Pauli coefficient of [H, N], where N counts the set qubits under a mask.

    It is 0 if N is conserved. N is the sum of (1 - Z_q) / 2, and a Pauli string P has [P, Z_q] = 2 P Z_q if
    it flips qubit q, and 0 if not.
    """
    groups = table.groups
    counted = table.xy & pack_integers([mask], table.n_qubits)
    terms, qubits = np.nonzero(unpack_bits(counted, table.n_qubits)[groups])
    yz = table.yz[terms] ^ make_qubit_masks(table.n_qubits)[0][qubits]
    commutator = collect_terms(table.n_qubits, table.xy[groups[terms]], yz, table.coefficients[terms])
    return float(np.abs(commutator.coefficients).max(initial=0))


def find_qubit_sector(table: PauliTable, counts: dict[int, int]) -> Sector:
    """Find the conserved parities (Z2 symmetries), and a reference determinant of low <x|H|x>.

    ``counts`` maps each mask whose number of set qubits is conserved to the wanted number.
    """
    rng = np.random.default_rng(0)
    # In sorted order the high qubits would come last, and the null space stay large until the end.
    flips = unpack_integers(rng.permutation(table.xy))
    parity_masks = find_parity_masks(flips, table.n_qubits, implied=counts)

    diagonal = ZSum.from_diagonal(table)
    counted = label_counts(counts, table.n_qubits)
    minima = []
    for attempt in range(_DESCENTS):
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
