"""The sums sum_i H_ai c_i for each external determinant a: compiled twins for ``kernels/external.py``.

Real terms are summed in a hash table. A row of it holds the bits of a sum, then the determinant's words. A
row whose sum has no bit set is free, so a sum that is truly zero is kept as -0.0.
"""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from numpy import uint64

from anqs_dist.kernels.cpu.packed import ONE, mix_word
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.jit import compile_kernel, prefetch_row
from anqs_dist.kernels.rows import GOLDEN

_MAX_LOAD = 0.7  # the largest share of the table's rows that may be in use
_LOOK_AHEAD = 16  # how many terms ahead a row is prefetched
_READ_ROWS = 1 << 19
_MINUS_ZERO = uint64(1 << 63)


class HashedSums:
    """``TermSums`` by open addressing."""

    def __init__(self, words: int) -> None:
        self._table = np.zeros((1024, 1 + words), np.uint64)
        self._count = 0

    @property
    def nbytes(self) -> int:
        return 3 * self._table.nbytes  # While it doubles, the old table and the new one exist.

    def add(self, terms: Terms) -> None:
        determinants, values = map(np.ascontiguousarray, terms)
        while len(values):
            room = int(_MAX_LOAD * len(self._table)) - self._count
            if room < min(len(values), len(self._table) // 16):
                self._double()
                continue
            self._count += _insert(self._table, determinants[:room], values[:room])
            determinants, values = determinants[room:], values[room:]

    def read(self) -> Iterator[Terms]:
        for start in range(0, len(self._table), _READ_ROWS):
            yield Terms(*_read_rows(self._table[start : start + _READ_ROWS], False))

    def _double(self) -> None:
        old = self._table
        self._table = np.zeros((2 * len(old), old.shape[1]), np.uint64)
        for start in range(0, len(old), _READ_ROWS):
            _insert(self._table, *_read_rows(old[start : start + _READ_ROWS], True))


def sort_by_owner(terms: Terms, parts: int, xp: ModuleType) -> tuple[Terms, np.ndarray]:
    """Do as ``external.sort_by_owner``, with a counting sort."""
    determinants, values, counts = _sort_by_owner(*map(np.ascontiguousarray, terms), parts)
    return Terms(determinants, values), counts


@compile_kernel
def _hash_row(determinants: np.ndarray, row: int) -> uint64:
    """The upper half is that of ``hash_rows``, and picks the owner. The lower half picks the table's row."""
    key = GOLDEN
    for column in range(determinants.shape[1]):
        key = mix_word(key ^ determinants[row, column])
    return key


@compile_kernel
def _sort_by_owner(
    determinants: np.ndarray, values: np.ndarray, parts: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    owners, counts = np.empty(len(values), np.uint32), np.zeros(parts, np.int64)
    for row in range(len(values)):
        owners[row] = (_hash_row(determinants, row) >> uint64(32)) * uint64(parts) >> uint64(32)
        counts[owners[row]] += 1
    places = (np.cumsum(counts) - counts).astype(np.uint64)
    new_determinants, new_values = np.empty_like(determinants), np.empty_like(values)
    for row in range(len(values)):
        place = places[owners[row]]
        places[owners[row]] = place + ONE
        new_values[place] = values[row]
        for column in range(determinants.shape[1]):
            new_determinants[place, column] = determinants[row, column]
    return new_determinants, new_values, counts


@compile_kernel
def _insert(table: np.ndarray, determinants: np.ndarray, values: np.ndarray) -> int:
    """Add terms to the table, and return how many determinants were new."""
    sums, mask, words = table.view(np.float64), uint64(len(table) - 1), determinants.shape[1]
    slots = np.empty(len(values) + _LOOK_AHEAD, np.uint64)
    slots[len(values) :] = 0
    for row in range(len(values)):
        slots[row] = _hash_row(determinants, row) & mask
    added = 0
    for row in range(len(values)):
        prefetch_row(table, slots[row + _LOOK_AHEAD])
        slot = slots[row]
        while table[slot, 0]:
            difference = uint64(0)
            for column in range(words):
                difference |= table[slot, 1 + column] ^ determinants[row, column]
            if not difference:
                break
            slot = (slot + ONE) & mask
        added += table[slot, 0] == 0
        for column in range(words):
            table[slot, 1 + column] = determinants[row, column]
        sums[slot, 0] += values[row]
        if table[slot, 0] == 0:
            table[slot, 0] = _MINUS_ZERO
    return added


@compile_kernel
def _read_rows(table: np.ndarray, with_nan: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the determinants and sums in use. A NaN rules a determinant out, unless ``with_nan``."""
    sums, found = table.view(np.float64), 0
    determinants, values = np.empty((len(table) + 1, table.shape[1] - 1), np.uint64), np.empty(len(table) + 1)
    for slot in range(len(table)):
        for column in range(determinants.shape[1]):
            determinants[found, column] = table[slot, 1 + column]
        values[found] = sums[slot, 0]
        found += (table[slot, 0] != 0) & (with_nan | (sums[slot, 0] == sums[slot, 0]))
    return determinants[:found], values[:found]
