"""The symmetry sector of a Hamiltonian that is known only as Pauli terms."""

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, pack_integers, unpack_bits, unpack_integers
from anqs_dist.hamiltonian.pauli import PauliTable, collect_terms, make_qubit_masks
from anqs_dist.hamiltonian.sector import Sector, find_parity_masks

DESCENTS = 8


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
    factors = sparse.csr_array(unpack_bits(table.yz[still], table.n_qubits), dtype=np.float64)
    under_masks = unpack_bits(pack_integers(counts, table.n_qubits), table.n_qubits)
    blocks = np.arange(1, len(counts) + 1) @ under_masks
    minima = []
    for attempt in range(DESCENTS):
        bits = rng.integers(2, size=table.n_qubits) * (blocks == 0) * (attempt > 0)
        for under_mask, count in zip(under_masks, counts.values(), strict=True):
            qubits = np.flatnonzero(under_mask)
            bits[(rng.permutation(qubits) if attempt else qubits)[:count]] = 1
        minima.append(_descend(factors, table.coefficients[still].real, blocks, bits))
    lowest = min(minima, key=lambda minimum: minimum[0])[1]
    return Sector(table.n_qubits, unpack_integers(pack_bits(lowest[None]))[0], tuple(counts), parity_masks)


def _descend(
    factors: sparse.csr_array, coefficients: np.ndarray, blocks: np.ndarray, bits: np.ndarray
) -> tuple[float, np.ndarray]:
    """Flip the best one or two qubits until none lowers the diagonal element; return it, and the bits.

    ``factors`` marks each diagonal term's Z factors. Block 0 is free; other blocks keep their count.
    """
    noise = 1e-12 * np.abs(coefficients).sum()
    while True:
        terms = coefficients * (1 - 2 * (factors @ bits % 2))
        alone = -2 * (factors.T @ terms)
        changes = alone[:, None] + alone + 4 * (factors.T @ sparse.diags_array(terms) @ factors).toarray()
        np.fill_diagonal(changes, alone)
        allowed = (blocks[:, None] == blocks) & ((blocks == 0) | (bits[:, None] != bits))
        changes[~allowed] = 0
        if changes.min() >= -noise:
            return float(terms.sum()), bits
        bits[np.unique(np.unravel_index(changes.argmin(), changes.shape))] ^= 1
