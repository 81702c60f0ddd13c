"""The terms H_ai c_i that lead from a state to the external space, found on the CPU as in heat-bath CI.

Only those with |H_ai c_i| > threshold are wanted. So each sorted list of ``kernels/excitations.py`` is read
only until its elements fall to threshold / |c_i|.
"""

from collections.abc import Iterator
from types import ModuleType

import numpy as np
from numpy import uint64

from anqs_dist.kernels.compile.jit import compile_kernel, prefetch_row
from anqs_dist.kernels.cpu.packed import ONE, flip_bit, list_bits, mix_word
from anqs_dist.kernels.excitations import ExcitationLists, list_excitations
from anqs_dist.kernels.external import Terms, draw_qubit_keys
from anqs_dist.kernels.rows import GOLDEN
from anqs_dist.kernels.tables import StringTables

# The sums sum_i H_ai c_i for each external determinant a: compiled twins for ``kernels/external.py``.
#
# Real terms are summed in a hash table. A row of it holds the bits of a sum, then the determinant's words. A
# row whose sum has no bit set is free, so a sum that is truly zero is kept as -0.0.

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


# The terms H_ai c_i that lead from a state to the external space, found on the CPU as in heat-bath CI.

# Few enough to stay in the cache, and enough to be worth an exchange among the workers.
CHUNK_TERMS = 1 << 18


class HeatBathSearch:
    """An ``ExternalSearch`` whose cost follows the number of terms above the threshold."""

    def __init__(self, tables: StringTables) -> None:
        self._tables = tables
        self._lists = list_excitations(tables)

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        tables = self._tables
        determinants, coefficients = map(np.ascontiguousarray, state)
        keys = draw_qubit_keys(2 * len(tables.h1), salt)
        sources = (determinants, determinants ^ tables.complement, coefficients, keys)
        singles = (tables.h1, tables.same_spin, tables.other_spin)
        wanted = (threshold, hashes.start, hashes.stop)
        source = 0
        size = CHUNK_TERMS
        while source < len(determinants):
            reached = np.empty((size, determinants.shape[1]), np.uint64)
            values = np.empty(size)
            source, count = _emit_terms(sources, self._lists, singles, wanted, source, reached, values)
            if count:
                yield Terms(reached[:count], values[:count])
            else:  # Either all is done, or one determinant alone has more terms.
                size *= 2

    def make_sums(self, words: int) -> HashedSums:
        return HashedSums(words)


@compile_kernel
def _has_wanted_hash(key: uint64, start: int, stop: int) -> np.bool_:
    """Tell whether a determinant's hash, as in ``external.compute_hashes``, is in ``range(start, stop)``."""
    key += key << uint64(32) | key >> uint64(32)
    return (key * GOLDEN >> uint64(32)) - uint64(start) < uint64(stop - start)


@compile_kernel
def _emit_terms(
    sources: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    lists: ExcitationLists,
    singles: tuple[np.ndarray, np.ndarray, np.ndarray],
    wanted: tuple[float, int, int],
    first_source: int,
    reached: np.ndarray,
    values: np.ndarray,
) -> tuple[int, int]:
    """Write the terms of whole determinants while they fit. Return the next determinant, and their number.

    ``sources`` is (determinants, their particles, coefficients, qubit keys), and ``wanted`` is (threshold,
    first hash, end of the hashes).
    """
    determinants, particles, coefficients, keys = sources
    threshold, start, stop = wanted
    h1, same_spin, other_spin = singles
    starts, targets, elements, single_bounds = lists
    words, norb = particles.shape[1], len(h1)
    qubits, below = np.empty(2 * norb, np.int64), np.empty(2 * norb, np.int64)
    filled, kept = np.zeros(2 * norb, np.bool_), np.empty(norb * norb + 1, np.int64)
    count = 0

    for source in range(first_source, len(particles)):
        coefficient = coefficients[source]
        if coefficient == 0.0:
            continue
        limit = threshold / abs(coefficient)
        key = uint64(0)
        for place in range(list_bits(determinants, source, qubits)):
            key ^= keys[qubits[place]]
        n_particles = list_bits(particles, source, qubits)
        total, count_before = 0, count
        for qubit in range(2 * norb):
            filled[qubit] = particles[source, qubit >> 6] >> uint64(qubit & 63) & ONE
            below[qubit] = total
            total += filled[qubit]

        for second in range(n_particles):
            if count + norb + second * norb * norb > len(values):
                return source, count_before
            j = qubits[second]
            for b in range(j & 1, 2 * norb, 2):
                q, s = j >> 1, b >> 1
                if single_bounds[q, s] <= limit or filled[b]:
                    continue
                if not _has_wanted_hash(key ^ keys[j] ^ keys[b], start, stop):
                    continue
                element = h1[s, q]
                for place in range(n_particles):
                    k = qubits[place]
                    element += other_spin[s, q, k >> 1] if (k ^ j) & 1 else same_spin[s, q, k >> 1]
                if abs(element) > limit:
                    values[count] = element * coefficient * (1 - 2 * ((second + below[b] + (j < b)) & 1))
                    for column in range(words):
                        reached[count, column] = determinants[source, column]
                    flip_bit(reached, count, j)
                    flip_bit(reached, count, b)
                    count += 1

            for first in range(second):
                i = qubits[first]
                k = ((1 - ((i ^ j) & 1)) * norb + (i >> 1)) * norb + (j >> 1)
                residue, spin_i, spin_j = key ^ keys[i] ^ keys[j], uint64(i & 1), uint64(j & 1)
                n_kept = uint64(0)
                for entry in range(uint64(starts[k]), uint64(starts[k + 1])):
                    if abs(elements[entry]) <= limit:
                        break
                    target = uint64(targets[entry])
                    x, y = target >> uint64(16) << ONE | spin_i, (target & uint64(0xFFFF)) << ONE | spin_j
                    kept[n_kept] = entry
                    n_kept += uint64(
                        ~(filled[x] | filled[y]) & _has_wanted_hash(residue ^ keys[x] ^ keys[y], start, stop)
                    )
                for place in range(n_kept):
                    chosen = uint64(kept[place])
                    a, b = 2 * (targets[chosen] >> 16) + (i & 1), 2 * (targets[chosen] & 0xFFFF) + (j & 1)
                    swaps = first + second - 1 + below[b] - (i < b) - (j < b)
                    swaps += below[a] - (i < a) - (j < a) + (b < a)
                    values[count] = elements[chosen] * coefficient * (1 - 2 * (swaps & 1))
                    for column in range(words):
                        reached[count, column] = determinants[source, column]
                    for flipped in (i, j, np.int64(a), np.int64(b)):
                        flip_bit(reached, count, flipped)
                    count += 1
    return len(particles), count
