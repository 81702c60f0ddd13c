"""The searches for coupled pairs of arXiv:2408.07625, in array code for NumPy and CuPy.

They work on any `PauliTable`. A *flip* is one of its distinct non-zero XY masks, and two determinants x and y
of a batch can be coupled only if x XOR y is a flip. The searches differ in how they find such pairs.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.external import HASHES, SortedSums, Terms, compute_hashes, draw_qubit_keys
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import RowSet, mark_changes, sort_rows, sum_by_position

# The paper's MatrixElement, which its three searches share. `PauliTable` gives the formula.

# A sum this much smaller than its terms is a zero that rounding has spoilt.
CANCELLED = 4 * float(np.finfo(np.float64).eps)


class MatrixElement(PairSearch):
    """A Pauli table on a device, and its matrix elements.

    Attributes:
        xp: The array module.
        choose_chunk: Returns how many terms or candidates the device should handle at a time.
        flips: The table's non-zero XY masks, shape ``(flips, words)``. Methods name one by its position.
    """

    def __init__(self, table: PauliTable, device: Device) -> None:
        self.xp = xp = device.xp
        self.choose_chunk = device.choose_chunk
        off_diagonal = np.count_nonzero(table.xy, axis=1) > 0
        groups = table.groups
        norms = np.bincount(groups, np.abs(table.coefficients), minlength=len(off_diagonal))
        self.flips = xp.asarray(table.xy[off_diagonal])
        self._starts = xp.asarray(table.offsets[:-1][off_diagonal])
        self._sizes = xp.asarray(np.diff(table.offsets)[off_diagonal])
        self._noise = xp.asarray(CANCELLED * norms[off_diagonal])
        self._yz = xp.asarray(np.ascontiguousarray(table.yz.T))
        self._coefficients = xp.asarray(table.coefficients)
        is_diagonal = ~off_diagonal[groups]
        self._diagonal_yz = xp.asarray(np.ascontiguousarray(table.yz[is_diagonal].T))
        self._diagonal_coefficients = xp.asarray(np.ascontiguousarray(table.coefficients[is_diagonal].real))

    def diagonal(self, determinants: Array) -> Array:
        """Return <x|H|x> = sum_l c_l (-1)^|x AND YZ_l|, over the terms that flip nothing, in float64."""
        xp = self.xp
        coefficients = self._diagonal_coefficients
        values = xp.empty(len(determinants), dtype=np.float64)
        height = max(1, self.choose_chunk() // max(1, len(coefficients)))
        for top in range(0, len(determinants), height):
            block = determinants[top : top + height]
            overlap = xp.zeros((len(block), len(coefficients)), dtype=np.uint64)
            for word, yz in enumerate(self._diagonal_yz):
                overlap ^= block[:, word, None] & yz
            values[top : top + height] = self._compute_signs(overlap) @ coefficients
        return values

    def evaluate(self, determinants: Array, flips: Array) -> Array:
        """Return <x|H|x XOR flip> for each determinant x and the flip listed with it."""
        xp = self.xp
        values = xp.empty(len(flips), dtype=self._coefficients.dtype)
        ends = xp.cumsum(self._sizes[flips])
        chunk = self.choose_chunk()
        start = 0
        while start < len(flips):
            limit = ends[start : start + 1] + chunk
            stop = int(xp.searchsorted(ends, limit)[0])
            values[start:stop] = self._sum_terms(determinants[start:stop], flips[start:stop])
            start = stop
        values[xp.abs(values) <= self._noise[flips]] = 0
        return values.conj()

    def make_pairs(self, determinants: Array, rows: Array, cols: Array, flips: Array) -> Pairs:
        """Evaluate those of the candidate pairs that have ``row < col``, and keep the non-zero ones.

        Args:
            determinants: The batch, shape ``(n, words)``.
            rows: The position in it of each pair's bra, shape ``(pairs,)``.
            cols: That of its ket.
            flips: The position of their XOR in ``self.flips``.
        """
        upper = self.xp.flatnonzero(rows < cols)
        values = self.evaluate(determinants[rows[upper]], flips[upper])
        present = values != 0
        kept = upper[present]
        return Pairs(rows[kept].astype(np.int32), cols[kept].astype(np.int32), values[present])

    def _sum_terms(self, determinants: Array, flips: Array) -> Array:
        """Return <x XOR flip|H|x>: list each element's terms, sign them, and add them up."""
        xp = self.xp
        sizes = self._sizes[flips]
        owners = xp.repeat(xp.arange(len(flips)), sizes)
        terms = xp.arange(len(owners)) + (self._starts[flips] + sizes - xp.cumsum(sizes)).take(owners)
        overlap = xp.zeros(len(owners), dtype=np.uint64)
        for word, yz in enumerate(self._yz):
            overlap ^= determinants[:, word].take(owners) & yz.take(terms)
        signed = self._coefficients.take(terms) * self._compute_signs(overlap)
        return sum_by_position(signed, owners, len(flips), xp)

    def _compute_signs(self, overlap: Array) -> Array:
        return (1 - 2 * (self.xp.bitwise_count(overlap) & 1).view(np.int8)).astype(np.float64)


# The paper's LoopOverTerms: apply every flip to every determinant, and look the result up in the batch.


class TermsSearch(MatrixElement):
    """A search whose cost is the batch size times the number of flips."""

    def index(self, determinants: Array, partition: Partition | None = None) -> RowSet:
        """Prepare the batch for look-up."""
        return RowSet(determinants, self.xp)

    def pairs(self, index: RowSet, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs."""
        # Rows are dealt out in turn, because a batch tends to begin with its best-connected determinants.
        mine = index.words[share.part :: share.parts]
        for turns, flips, cols in index.find_xors(mine, self.flips, self.choose_chunk()):
            yield self.make_pairs(index.words, share.part + share.parts * turns, cols, flips)

    def iterate_couplings(self, determinants: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield every non-zero off-diagonal element of these rows, whether or not it stays in the batch.

        Each chunk is bounded, is not empty, and holds ``(rows, coupled determinants, H[row, coupled])``.
        """
        xp = self.xp
        n_flips = len(self.flips)
        total = len(determinants) * n_flips
        chunk = self.choose_chunk()
        for start in range(0, total, chunk):
            candidates = xp.arange(start, min(total, start + chunk))
            rows, flips = candidates // n_flips, candidates % n_flips
            values = self.evaluate(determinants[rows], flips)
            kept = xp.flatnonzero(values != 0)
            if len(kept):
                yield rows[kept], determinants[rows[kept]] ^ self.flips[flips[kept]], values[kept]


# The paper's LoopOverBatch: XOR every two determinants, and look the result up among the flips.

# The upper triangle is covered by this many bands of rows, each starting at the diagonal.
BANDS = 16


class BatchSearch(MatrixElement):
    """A search whose cost is the square of the batch size, whatever the number of terms."""

    def __init__(self, table: PauliTable, device: Device) -> None:
        super().__init__(table, device)
        self._flip_set = RowSet(self.flips, self.xp)

    def index(self, determinants: Array, partition: Partition | None = None) -> Array:
        """Return the batch, which needs no preparation."""
        return determinants

    def pairs(self, index: Array, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Rows are dealt out in turn, as early ones are longer."""
        height = share.parts * (len(index) // (share.parts * BANDS) + 1)
        for top in range(share.part, len(index), height):
            band = index[top : top + height : share.parts]
            for turns, later, flips in self._flip_set.find_xors(band, index[top:], self.choose_chunk()):
                yield self.make_pairs(index, top + share.parts * turns, top + later, flips)


# The paper's LoopOverTrie: descend the prefix trees (tries) of the batch and of the flips together.
#
# A path is dropped as soon as no flip begins with the XOR of the two prefixes. The paper descends once for
# each row of the matrix; here the rows form a tree as well, so that those with a common prefix share that
# work.


class Level(NamedTuple):
    """The step of a prefix tree over one qubit. The nodes of a level are numbered in ascending order.

    Attributes:
        children: Each node's child for a 0 and for a 1, or -1; shape ``(2, nodes)``.
        bounds: Child c covers the sorted rows ``bounds[c]:bounds[c + 1]``.
    """

    children: Array
    bounds: Array


class SortedBatch(NamedTuple):
    """A batch, the order that sorts it, and its prefix tree."""

    determinants: Array
    order: Array
    levels: list[Level]


def build_trie(rows: Array, n_qubits: int, xp: ModuleType) -> list[Level]:
    """Return the levels of a prefix tree, highest qubit first. Leaf i is row i.

    Args:
        rows: Sorted, distinct, packed bit strings, shape ``(n, words)``.
        n_qubits: Their length, and so the number of levels.
        xp: Their array module.
    """
    levels = []
    nodes, n_nodes = xp.zeros(len(rows), dtype=np.int64), 1
    end = xp.full(1, len(rows), dtype=np.int64)
    for qubit in reversed(range(n_qubits)):
        bits = ((rows[:, qubit // 64] >> np.uint64(qubit % 64)) & np.uint64(1)).astype(np.int64)
        changes = mark_changes(2 * nodes + bits, xp)
        starts = xp.flatnonzero(changes)
        children = xp.full((2, n_nodes), -1, dtype=np.int32)
        children[bits[starts], nodes[starts]] = xp.arange(len(starts), dtype=np.int32)
        levels.append(Level(children, xp.concatenate([starts, end]).astype(np.int32)))
        nodes, n_nodes = xp.cumsum(changes) - 1, len(starts)
    return levels


class TrieSearch(MatrixElement):
    """A search whose cost follows the number of pairs of prefixes that might still be coupled."""

    def __init__(self, table: PauliTable, device: Device) -> None:
        super().__init__(table, device)
        self._n_qubits = table.n_qubits
        self._flip_order = sort_rows(self.flips, self.xp)
        self._flip_levels = build_trie(self.flips[self._flip_order], table.n_qubits, self.xp)

    def index(self, determinants: Array, partition: Partition | None = None) -> SortedBatch:
        """Sort the batch and build its prefix tree."""
        order = sort_rows(determinants, self.xp)
        return SortedBatch(determinants, order, build_trie(determinants[order], self._n_qubits, self.xp))

    def pairs(self, index: SortedBatch, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Sorted rows are dealt out in turn."""
        xp = self.xp
        mine = index.order[share.part :: share.parts]
        row_levels = build_trie(index.determinants[mine], self._n_qubits, xp)
        width = max(1, self.choose_chunk() // 4)
        # A path is a node in each of the three trees. Going depth first bounds how many are held.
        stack = [(0, xp.zeros((3, 1), dtype=np.int32))]
        while stack:
            depth, paths = stack.pop()
            if depth == self._n_qubits:
                rows, cols = mine[paths[0]], index.order[paths[1]]
                low, high = xp.minimum(rows, cols), xp.maximum(rows, cols)
                yield self.make_pairs(index.determinants, low, high, self._flip_order[paths[2]])
                continue
            paths = self._descend(
                paths, row_levels[depth], index.levels[depth], self._flip_levels[depth], share
            )
            stack += [
                (depth + 1, paths[:, start : start + width]) for start in range(0, paths.shape[1], width)
            ]

    def _descend(self, paths: Array, rows: Level, cols: Level, flips: Level, share: Share) -> Array:
        """Extend the paths by one qubit, keeping those under which some column sorts after some row."""
        xp = self.xp
        row_nodes = rows.children.take(paths[0], axis=1)
        col_nodes = cols.children.take(paths[1], axis=1)
        flip_nodes = flips.children.take(paths[2], axis=1)
        has_row, has_col, has_flip = row_nodes >= 0, col_nodes >= 0, flip_nodes >= 0
        extended = []
        for row_bit, col_bit in ((0, 0), (0, 1), (1, 0), (1, 1)):
            flip_bit = row_bit ^ col_bit
            alive = xp.flatnonzero(has_row[row_bit] & has_col[col_bit] & has_flip[flip_bit])
            nodes = (row_nodes[row_bit], col_nodes[col_bit], flip_nodes[flip_bit])
            extended.append(xp.stack([choices.take(alive) for choices in nodes]))
        paths = xp.concatenate(extended, axis=1)
        first_row = share.part + share.parts * rows.bounds.take(paths[0])
        last_col = cols.bounds[1:].take(paths[1]) - 1
        return paths.take(xp.flatnonzero(first_row < last_col), axis=1)


# Which of the paper's searches to use when the user leaves it open.

# What one level of the trees costs a determinant, in look-ups; fitted to benchmarks/searches.py.
LOOKUPS_PER_LEVEL = 50


def choose_search(table: PauliTable, n_determinants: int) -> str:
    """Return ``"terms"``, ``"batch"`` or ``"trie"``: whichever needs the fewest look-ups a determinant."""
    lookups = {
        "terms": len(table.xy),
        "batch": n_determinants / 2,
        "trie": LOOKUPS_PER_LEVEL * table.n_qubits,
    }
    return min(lookups, key=lookups.__getitem__)


# The terms H_ai c_i that lead from a state to the external space, from a Pauli table and in array code.
#
# This is also the readable twin of the heat-bath searches.


class PauliExternalSearch:
    """An ``ExternalSearch`` that tries every flip on every determinant."""

    def __init__(self, terms: TermsSearch, n_qubits: int) -> None:
        self._terms = terms
        self._n_qubits = n_qubits

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        xp = self._terms.xp
        qubit_keys = draw_qubit_keys(self._n_qubits, salt)
        for rows, reached, elements in self._terms.iterate_couplings(state.determinants):
            values = elements.conj() * state.values[rows]
            wanted = xp.flatnonzero(xp.abs(values) > threshold)
            if len(hashes) < HASHES:
                drawn = compute_hashes(reached[wanted], qubit_keys, xp)
                wanted = wanted[(drawn >= hashes.start) & (drawn < hashes.stop)]
            yield Terms(reached[wanted], values[wanted])

    def make_sums(self, words: int) -> SortedSums:
        return SortedSums(self._terms.xp)
