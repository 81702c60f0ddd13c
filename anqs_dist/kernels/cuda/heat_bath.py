"""Heat-bath couplings that leave a state, on a GPU.

A kernel walks the sorted lists of excitations and emits every strong term. Where the CPU adds them in a hash
table, here a sort brings each determinant's terms together.
"""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anqs_dist.kernels.cuda.launch import Kernels, choose_chunk
from anqs_dist.kernels.excitations import ExcitationLists
from anqs_dist.kernels.external import SortedSums, Terms, draw_qubit_keys
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import GOLDEN
from anqs_dist.kernels.tables import StringTables

# Threads that share one list. More would idle on the many lists whose first entry is already too weak.
LANES = 8


class CudaHeatBathSearch:
    """An ``ExternalSearch`` whose cost follows the number of terms above the threshold."""

    def __init__(self, tables: StringTables, lists: ExcitationLists, cupy: ModuleType) -> None:
        self._xp = cupy
        self._norb = len(tables.h1)
        self._words = tables.complement.shape[1]
        self._kernels = Kernels(cupy, "heat_bath", words=self._words)
        self._complement = cupy.asarray(tables.complement)
        arrays = (tables.h1, tables.same_spin, tables.other_spin, *lists)
        self._tables = (np.int64(self._norb), *(cupy.asarray(array, order="C") for array in arrays))

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        """Yield the strong terms. A state that has too many for one chunk is cut."""
        xp = self._xp
        qubit_keys = xp.asarray(draw_qubit_keys(2 * self._norb, salt))
        wanted = (np.float64(threshold), qubit_keys, GOLDEN, np.uint64(hashes.start), np.uint64(hashes.stop))
        pending = [state] if len(state.values) else []
        while pending:
            determinants, coefficients = pending.pop()
            particles = xp.ascontiguousarray((determinants ^ self._complement).T)
            most = int(xp.bitwise_count(particles).sum(axis=0).max())
            n_threads = LANES * len(determinants) * (most * (most + 1) // 2)
            keys = xp.empty(len(determinants), dtype=np.uint64)
            self._kernels.launch(
                "compute_keys", len(keys), xp.ascontiguousarray(determinants.T), qubit_keys, keys
            )
            sources = (np.int32(LANES), particles, keys, xp.abs(coefficients), np.int64(len(keys)))
            count = self._emit(n_threads, (*sources, *wanted), 0)[0]
            chunk = choose_chunk(xp)
            if count > chunk and len(keys) > 1:
                pieces = min(len(keys), count // chunk + 1)
                pending += [Terms(determinants[k::pieces], coefficients[k::pieces]) for k in range(pieces)]
            elif count:
                _, reached, rows, elements = self._emit(n_threads, (*sources, *wanted), count)
                yield Terms(reached ^ self._complement, elements * coefficients.take(rows))

    def make_sums(self, words: int) -> SortedSums:
        """Return an empty table."""
        return SortedSums(self._xp)

    def _emit(
        self, n_threads: int, inputs: tuple[Array, ...], capacity: int
    ) -> tuple[int, Array, Array, Array]:
        """Return the number of terms, and as many as fit: their particles, source rows and elements."""
        xp = self._xp
        reached = xp.empty((capacity, self._words), dtype=np.uint64)
        out = (reached, xp.empty(capacity, dtype=np.int32), xp.empty(capacity, dtype=np.float64))
        count = xp.zeros(1, dtype=np.uint64)
        self._kernels.launch("emit_terms", n_threads, *inputs, *self._tables, np.int64(capacity), *out, count)
        return int(count[0]), *out
