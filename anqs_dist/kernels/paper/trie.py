"""The paper's LoopOverTrie: descend the prefix trees (tries) of the batch and of the flips together.

A path is dropped as soon as no flip begins with the XOR of the two prefixes. The paper descends once for
each row of the matrix; here the rows form a tree as well, so that those with a common prefix share that work.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.paper.elements import MatrixElement
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import mark_changes, sort_rows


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
