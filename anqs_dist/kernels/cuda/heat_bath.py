"""Heat-bath couplings that leave a state, on a GPU.

A kernel walks the sorted lists of excitations and emits every strong term. Where the CPU adds them in a hash
table, here a sort brings each determinant's terms together. A range of lots that is too large is cut.
"""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anqs_dist.kernels.cpu.packed import GOLDEN
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.excitations import ExcitationLists
from anqs_dist.kernels.external import Outside, compute_lots, draw_qubit_keys
from anqs_dist.kernels.memory import choose_chunk
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.rows import RowSet, sum_by_position, unique_rows
from anqs_dist.kernels.tables import StringTables

# Threads that share one list. More would idle on the many lists whose first entry is already too weak.
LANES = 8


class CudaHeatBathSearch:
    """An ``OutsideSearch`` whose cost follows the number of terms above the threshold."""

    def __init__(self, tables: StringTables, lists: ExcitationLists, cupy: ModuleType) -> None:
        self._xp, self._norb, self._words = cupy, len(tables.h1), tables.complement.shape[1]
        self._kernels = Kernels(cupy, "heat_bath", words=self._words)
        self._complement = cupy.asarray(tables.complement)
        arrays = (tables.h1, tables.same_spin, tables.other_spin, *lists)
        self._tables = (np.int64(self._norb), *(cupy.asarray(array, order="C") for array in arrays))

    def expand(
        self,
        determinants: Array,
        coefficients: Array,
        *,
        threshold: float,
        salt: int,
        lots: range,
        max_bytes: int,
    ) -> Iterator[Outside]:
        """Yield, in chunks, the outside determinants whose lot is in the range, each exactly once."""
        if len(determinants) == 0:
            return
        xp, inside = self._xp, RowSet(determinants, self._xp)
        qubit_keys = xp.asarray(draw_qubit_keys(2 * self._norb, salt))
        particles = xp.ascontiguousarray((determinants ^ self._complement).T)
        most = int(xp.bitwise_count(particles).sum(axis=0).max())
        n_threads = LANES * len(determinants) * (most * (most + 1) // 2)
        keys, strengths = (
            self._compute_keys(determinants, qubit_keys),
            xp.abs(coefficients).astype(np.float64),
        )
        state = (np.int32(LANES), particles, keys, strengths, np.int64(len(keys)), np.float64(threshold))

        def emit_terms(lots: range, capacity: int) -> tuple[int, Array, Array, Array]:
            reached = xp.empty((capacity, self._words), dtype=np.uint64)
            out = (reached, xp.empty(capacity, dtype=np.int32), xp.empty(capacity, dtype=np.float64))
            count = xp.zeros(1, dtype=np.uint64)
            wanted = (qubit_keys, GOLDEN, np.uint64(lots.start), np.uint64(lots.stop))
            self._kernels.launch(
                "emit_terms", n_threads, *state, *wanted, *self._tables, np.int64(capacity), *out, count
            )
            return int(count[0]), *out

        # One determinant can be reached from each of the state's, so a smaller chunk might never be met.
        chunk = max(len(determinants), min(choose_chunk(xp), max_bytes // (80 + 48 * self._words)))
        pending = [lots]
        while pending:
            lots = pending.pop()
            count = emit_terms(lots, 0)[0]
            if count > chunk and len(lots) > 1:
                pending += [lots[piece.slice_of(len(lots))] for piece in Share().split(count // chunk + 1)]
            elif count:
                _, reached, sources, values = emit_terms(lots, count)
                reached, positions = unique_rows(reached, xp)
                sums = sum_by_position(values * coefficients.take(sources), positions, len(reached), xp)
                reached ^= self._complement
                new = xp.flatnonzero(inside.find(reached) < 0)
                reached = reached[new]
                yield Outside(reached, sums[new], compute_lots(self._compute_keys(reached, qubit_keys)))

    def _compute_keys(self, determinants: Array, qubit_keys: Array) -> Array:
        keys = self._xp.empty(len(determinants), dtype=np.uint64)
        self._kernels.launch(
            "compute_keys", len(keys), self._xp.ascontiguousarray(determinants.T), qubit_keys, keys
        )
        return keys
