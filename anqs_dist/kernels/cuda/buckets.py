"""Pairing the rows of a batch that share a label, on a GPU.

1. A kernel emits a 64-bit key for each label of each row: the label's hash, then the row.
2. Sorting the keys brings each bucket together. Too many for memory are cut into ranges of hashes.
3. A kernel runs one thread per pair, so the load is even although one row may couple to the whole batch.

Nothing is counted beforehand. Arrays are sized after the last batch, and the host waits once, at the end, to
learn whether that was enough.
"""

from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.cuda.memory import choose_chunk
from anqs_dist.kernels.external import HASHES
from anqs_dist.kernels.pairs import Array, Pairs, Share

Launch = Callable[[int, tuple[Any, ...]], None]
"""Runs a kernel on so many threads, given the arguments that ``buckets.cuh`` defines."""

# An array gets this factor on the length that the last batch needed, and so many places more.
_MARGIN = 1.1
_SLACK = 64
# So many unused places, 32 MB in a whole search, are not worth a copy.
_SPARE_PAIRS = 2**21
_NO_KEY = np.uint64(2**64 - 1)


class Buckets:
    """Visits the pairs under one kind of label, in one batch after another."""

    def __init__(self, cupy: ModuleType) -> None:
        self._xp = cupy
        self._kernels = Kernels(cupy, "buckets")
        self._keys_per_row = self._pairs_per_key = 1.0

    def collect(self, n_rows: int, row_bits: int, emit: Launch, find: Launch) -> Iterator[Pairs]:
        """Yield, in chunks, the elements that ``find`` writes. It takes ``BUCKETS`` and ``ELEMENTS``."""
        out: list[Array] = []
        n_before, spare = 0, _SPARE_PAIRS

        def launch(n_threads: int, buckets: tuple[Any, ...]) -> None:
            nonlocal n_before
            n_before = n_before if buckets[0] else 0
            out[:] = (self._xp.empty(n_threads, dtype=dtype) for dtype in (np.int32, np.int32, np.float64))
            find(n_threads, (*buckets, n_before, *out))

        for n_found in self.visit(n_rows, row_bits, emit, launch):
            count, n_before = n_found - n_before, n_found
            # A view that is kept holds on to its whole buffer.
            is_wasteful = (unused := len(out[0]) - count) > max(count, spare)
            spare -= 0 if is_wasteful else unused
            yield Pairs(*(each[:count].copy() if is_wasteful else each[:count] for each in out))

    def visit(self, n_rows: int, row_bits: int, emit: Launch, visit: Launch) -> Iterator[int]:
        """Launch ``visit`` on each chunk of the pairs, and then yield its counter ``N_FOUND``.

        Args:
            n_rows: The size of the batch.
            row_bits: How many bits of a key hold the row.
            emit: Writes the keys. It takes the number of rows, and ``KEY_LIST``.
            visit: Takes ``BUCKETS``.
        """
        xp, chunk = self._xp, choose_chunk(self._xp)
        pending = [(range(HASHES), round(_MARGIN * self._keys_per_row * n_rows))] if n_rows > 1 else []
        while pending:
            hashes, capacity = pending.pop()
            if capacity > chunk and len(hashes) > 1:
                pieces = Share().split(min(len(hashes), round(_MARGIN * capacity) // chunk + 1))
                room = round(_MARGIN * capacity / len(pieces))
                pending += [(hashes[piece.slice_of(len(hashes))], room) for piece in pieces]
                continue
            capacity += _SLACK
            keys, counters = xp.full(capacity, _NO_KEY, dtype=np.uint64), xp.zeros(3, dtype=np.uint64)
            emit(n_rows, (np.uint64(hashes.start), np.uint64(hashes.stop), capacity, keys, counters))
            keys.sort()
            sizes, counts = xp.empty((2, capacity), dtype=np.int64)
            self._kernels.launch("count_pairs", capacity, row_bits, keys, counters, sizes, counts)
            buckets = (capacity, row_bits, keys, sizes, xp.cumsum(counts), counters)
            first, n_pairs = 0, round(self._pairs_per_key * capacity) + _SLACK
            while first < n_pairs:
                size = min(n_pairs - first, chunk)
                visit(size, (first, *buckets))
                n_keys, n_pairs, n_found = counters.tolist()
                first += size
                yield n_found
            if len(hashes) == HASHES:
                self._keys_per_row = n_keys / n_rows
            if n_keys > capacity:
                pending.append((hashes, n_keys))
            else:
                self._pairs_per_key = n_pairs / max(1, n_keys)
