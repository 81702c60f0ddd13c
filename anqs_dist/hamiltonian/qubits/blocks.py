"""A determinant of low energy in each block of a Pauli table's matrix, whatever symmetry makes the blocks.

A selected CI never leaves the block in which it starts. The sector lists the conserved parities, but a spin
model may also conserve S_z, and a molecule in any encoding its electrons. Each such quantity is a sum
Q = sum_s q_s Z_s of strings of Z with [H, Q] = 0, which is a linear condition on the weights q.
"""

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, pack_integers, unpack_bits, unpack_integers
from anqs_dist.hamiltonian.pauli import PauliTable, make_qubit_masks
from anqs_dist.hamiltonian.qubits.sector import ZSum, allow_flips, label_counts
from anqs_dist.hamiltonian.sector import Sector, label_parities

# Limits on the search for conserved quantities, which takes the strings with the fewest Z first.
_MOST_STRINGS = 1500
_MOST_PRODUCTS = 5_000_000  # of strings and off-diagonal terms
# Blocks beyond the parities' own. They are taken in the order of their lowest diagonal element.
_MOST_BLOCKS = 128
# Values of the conserved quantity, which are of order 1, count as equal within this. Coefficients that were
# written with few digits blur them.
_SAME_VALUE = 1e-4


def find_conserved_quantity(table: PauliTable) -> ZSum:
    """Return a random conserved sum Q = sum_s q_s Z_s, over single Z and the diagonal terms' strings.

    [H, Q] = sum_s q_s [H, Z_s] vanishes if q is in the null space of the matrix whose column s holds the
    Pauli coefficients of [H, Z_s]. A random q from that space tells apart all blocks that any other does.
    """
    off_diagonal = table.n_flips > 0
    xy = table.xy[table.groups][off_diagonal]
    yz = table.yz[off_diagonal]
    coefficients = table.coefficients[off_diagonal]
    strings = np.unique(np.vstack([make_qubit_masks(table.n_qubits)[0], table.yz[~off_diagonal]]), axis=0)
    sizes = np.bitwise_count(strings).sum(axis=1)
    most = min(_MOST_STRINGS, _MOST_PRODUCTS // max(1, len(xy)))
    strings = strings[np.argsort(sizes, kind="stable")][int(not sizes.min()) :][:most]
    # The commutator of a term with Z_s is twice their product if it flips an odd number of the s, else 0.
    terms, columns = np.nonzero(np.bitwise_count(xy[:, None] & strings).sum(axis=2) % 2)
    # Equal products are given one row of the matrix by a hash of their masks.
    keys = np.random.default_rng(0).integers(2**63, size=2 * xy.shape[1], dtype=np.uint64) * np.uint64(2) + 1
    products = np.hstack([xy[terms], yz[terms] ^ strings[columns]])
    rows = np.unique(((products ^ products >> np.uint64(29)) * keys).sum(axis=1), return_inverse=True)[1]
    commutators = sparse.csr_array((coefficients[terms], (rows, columns)), (len(rows) + 1, len(strings)))
    squares, vectors = np.linalg.eigh((commutators.conj().T @ commutators).real.toarray())
    conserved = vectors[:, squares <= 1e-12 * squares.max(initial=0)]
    weights = conserved @ (np.random.default_rng(0).normal(size=len(strings)) @ conserved)
    return ZSum.from_strings(strings, weights, table.n_qubits)


def list_block_references(table: PauliTable, sector: Sector) -> list[int]:
    """Return a determinant of low <x|H|x> from each block that is found, the lowest first.

    A block is labelled by its parities and its value of `find_conserved_quantity`. The search spreads from
    the sector's reference by flips of one or two qubits that keep the sector's counts.
    """
    n_qubits = table.n_qubits
    diagonal = ZSum.from_diagonal(table)
    quantity = find_conserved_quantity(table)
    counted = label_counts(sector.count_masks, n_qubits)
    parities = label_parities(sector.parity_masks, n_qubits)
    parity_changes = parities[:, None] ^ parities ^ np.diag(parities)
    tie = 1e-9 * np.abs(diagonal.weights).sum()
    best: dict[tuple[int, int], tuple[float, np.ndarray]] = {}
    pending: set[tuple[int, int]] = set()
    done: set[tuple[int, int]] = set()

    def offer(parity: int, value: float, energy: float, bits: np.ndarray) -> None:
        near = [(parity, round(value / _SAME_VALUE) + shift) for shift in (0, -1, 1)]
        label = next((each for each in near if each in best), near[0])
        if label not in best or energy < best[label][0] - tie:
            best[label] = energy, bits
            pending.add(label)

    start = unpack_bits(pack_integers([sector.reference], n_qubits), n_qubits)[0].astype(np.int64)
    offer(
        int(np.bitwise_xor.reduce(parities * start)),
        quantity.expand(start)[0],
        diagonal.expand(start)[0],
        start,
    )
    while pending and len(done) < _MOST_BLOCKS + 2 ** len(sector.parity_masks):
        label = min(pending, key=lambda each: (best[each][0], each))
        pending.remove(label)
        done.add(label)
        bits = best[label][1]
        first, second = np.nonzero(np.triu(allow_flips(counted, bits)))
        energies, values = (
            now + steps[first, second] for now, steps in (diagonal.expand(bits), quantity.expand(bits))
        )
        reached = label[0] ^ parity_changes[first, second]
        order = np.argsort(energies, kind="stable")
        labels = np.stack([reached, np.round(values / _SAME_VALUE)], axis=1)[order]
        for move in order[np.sort(np.unique(labels, axis=0, return_index=True)[1])][: 4 * _MOST_BLOCKS]:
            flipped = bits.copy()
            flipped[[first[move], second[move]]] ^= 1
            offer(int(reached[move]), values[move], energies[move], flipped)
    ranked = sorted(done, key=lambda each: (best[each][0], each))
    return unpack_integers(pack_bits(np.array([best[label][1] for label in ranked])))
