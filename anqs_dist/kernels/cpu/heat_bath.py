"""Outside couplings from integrals on the CPU, summed in a hash table.

A row of the table holds a determinant's tag (its key, made non-zero), its sum as float64, and its words.
The state's own determinants are entered first with a sum of NaN, which marks them for good.
"""

from collections.abc import Iterator

import numpy as np
from numpy import uint64

from anqs_dist.kernels.cpu.packed import GOLDEN, ONE, flip_bit, list_bits
from anqs_dist.kernels.excitations import ExcitationLists, list_excitations
from anqs_dist.kernels.external import Outside, draw_qubit_keys
from anqs_dist.kernels.jit import compile_kernel, prefetch_row
from anqs_dist.kernels.tables import StringTables

_TAG, _SUM, _WORDS = range(3)
_MAX_LOAD = 0.7
# Beyond this a table gains nothing over another pass with a narrower range of lots.
_MAX_TABLE_BYTES = 1 << 30


class HeatBathSearch:
    """An ``OutsideSearch`` whose cost follows the number of terms above the threshold."""

    def __init__(self, tables: StringTables) -> None:
        self._tables, self._lists = tables, list_excitations(tables)

    def expand(
        self,
        determinants: np.ndarray,
        coefficients: np.ndarray,
        *,
        threshold: float,
        salt: int,
        lots: range,
        max_bytes: int,
    ) -> Iterator[Outside]:
        tables = self._tables
        keys = draw_qubit_keys(2 * len(tables.h1), salt)
        # Keys belong to electrons; starting from the complement's lets the kernel go by particles.
        base = np.bitwise_xor.reduce(keys) if tables.complement.any() else uint64(0)
        state = (determinants ^ tables.complement, coefficients, keys, base)
        singles = (tables.h1, tables.same_spin, tables.other_spin)
        start, width, size = lots.start, len(lots), 1024
        while start < lots.stop:
            stop = min(start + width, lots.stop)
            table = np.zeros((size, _WORDS + determinants.shape[1]), np.uint64)
            step, count = 0, 0
            while True:
                step, count = _fill(state, self._lists, singles, threshold, (start, stop), table, step, count)
                if step < 0 or (2 * table.nbytes > min(max_bytes, _MAX_TABLE_BYTES) and count > 1024 < width):
                    break
                table = _rehash(table, 2 * len(table))
            size = len(table)
            if step >= 0:
                width //= 2
                continue
            particles, numerators, found_lots = _read_out(table, count)
            del table
            yield Outside(particles ^ tables.complement, numerators, found_lots)
            start = stop


@compile_kernel
def _is_drawn(key: uint64, start: int, stop: int) -> np.bool_:
    return (key * GOLDEN >> uint64(32)) - uint64(start) < uint64(stop - start)


@compile_kernel
def _find_slot(tag: uint64, size: int) -> uint64:
    return tag & uint64(size - 1)


@compile_kernel
def _insert(table: np.ndarray, rows: np.ndarray, n_rows: int) -> int:
    """Add rows to the table, and return how many were new."""
    sums, terms = table.view(np.float64), rows.view(np.float64)
    added = 0
    for row in range(min(n_rows, 16)):
        prefetch_row(table, _find_slot(rows[row, _TAG], len(table)))
    for row in range(n_rows):
        prefetch_row(table, _find_slot(rows[min(row + 16, n_rows - 1), _TAG], len(table)))
        slot = _find_slot(rows[row, _TAG], len(table))
        while True:
            if table[slot, _TAG] == 0:
                for column in range(table.shape[1]):
                    table[slot, column] = rows[row, column]
                added += 1
                break
            difference = uint64(0)
            for column in range(_WORDS, table.shape[1]):
                difference |= table[slot, column] ^ rows[row, column]
            if not difference:
                sums[slot, _SUM] += terms[row, _SUM]
                break
            slot = _find_slot(slot + ONE, len(table))
    return added


def _rehash(table: np.ndarray, size: int) -> np.ndarray:
    larger = np.zeros((size, table.shape[1]), np.uint64)
    for start in range(0, len(table), 1 << 16):
        rows = table[start : start + (1 << 16)]
        rows = rows.compress(rows[:, _TAG] != 0, axis=0)
        _insert(larger, rows, len(rows))
    return larger


@compile_kernel
def _read_out(table: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    sums, found = table.view(np.float64), 0
    words = np.empty((count + 1, table.shape[1] - _WORDS), np.uint64)
    numerators, lots = np.empty(count + 1), np.empty(count + 1, np.int64)
    for slot in range(len(table)):
        for column in range(words.shape[1]):
            words[found, column] = table[slot, _WORDS + column]
        numerators[found], lots[found] = sums[slot, _SUM], table[slot, _TAG] >> uint64(32)
        found += (table[slot, _TAG] != 0) & (sums[slot, _SUM] == sums[slot, _SUM])
    return words[:found], numerators[:found], lots[:found]


@compile_kernel
def _make_tag(key: uint64) -> uint64:
    """The lot in the upper half, over bits that pick the slot and are never all zero."""
    return (key * GOLDEN) >> uint64(32) << uint64(32) | key >> uint64(33) | uint64(1 << 31)


@compile_kernel
def _fill(
    state: tuple[np.ndarray, np.ndarray, np.ndarray, uint64],
    lists: ExcitationLists,
    singles: tuple[np.ndarray, np.ndarray, np.ndarray],
    threshold: float,
    lots: tuple[int, int],
    table: np.ndarray,
    first_step: int,
    count: int,
) -> tuple[int, int]:
    """Enter each determinant, then each one's excitations. Return the step to go on from (-1 if none) once
    the table is too full, and the number of its rows in use."""
    (particles, coefficients, keys, base), (start, stop), (h1, same_spin, other_spin) = state, lots, singles
    starts, targets, elements, single_bounds = lists
    (n_determinants, words), norb = particles.shape, len(h1)
    qubits, below = np.empty(2 * norb, np.int64), np.empty(2 * norb, np.int64)
    filled = np.zeros(2 * norb, np.bool_)
    rows, kept = np.empty((0, _WORDS + words), np.uint64), np.empty(norb * norb + 1, np.int64)

    for step in range(first_step, 2 * n_determinants):
        source = step % n_determinants
        n_particles, key, most = list_bits(particles, source, qubits), base, 1
        for j in qubits[:n_particles]:
            key ^= keys[j]
        if step >= n_determinants:
            for second in range(n_particles):
                most += norb
                for first in range(second):
                    i, j = qubits[first], qubits[second]
                    k = ((1 - ((i ^ j) & 1)) * norb + (i >> 1)) * norb + (j >> 1)
                    most += starts[k + 1] - starts[k]
        if count + most > _MAX_LOAD * len(table):
            return step, count
        if most > len(rows):
            rows = np.empty((2 * most, _WORDS + words), np.uint64)
        terms, n_rows = rows.view(np.float64), 0
        if step < n_determinants:
            if _is_drawn(key, start, stop):
                rows[0, _TAG], terms[0, _SUM] = _make_tag(key), np.nan
                for column in range(words):
                    rows[0, _WORDS + column] = particles[source, column]
                count += _insert(table, rows, 1)
            continue

        coefficient, total = coefficients[source], 0
        if coefficient == 0.0:
            continue
        limit = threshold / abs(coefficient)
        for qubit in range(2 * norb):
            filled[qubit] = particles[source, qubit >> 6] >> uint64(qubit & 63) & ONE
            below[qubit] = total
            total += filled[qubit]

        for second in range(n_particles):
            j = qubits[second]
            for b in range(j & 1, 2 * norb, 2):
                q, s = j >> 1, b >> 1
                if (
                    single_bounds[q, s] <= limit
                    or filled[b]
                    or not _is_drawn(key ^ keys[j] ^ keys[b], start, stop)
                ):
                    continue
                element = h1[s, q]
                for place in range(n_particles):
                    k = qubits[place]
                    element += other_spin[s, q, k >> 1] if (k ^ j) & 1 else same_spin[s, q, k >> 1]
                if abs(element) > limit:
                    rows[n_rows, _TAG] = _make_tag(key ^ keys[j] ^ keys[b])
                    terms[n_rows, _SUM] = (
                        element * coefficient * (1 - 2 * ((second + below[b] + (j < b)) & 1))
                    )
                    for column in range(words):
                        rows[n_rows, _WORDS + column] = particles[source, column]
                    flip_bit(rows, n_rows, 64 * _WORDS + j)
                    flip_bit(rows, n_rows, 64 * _WORDS + b)
                    n_rows += 1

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
                        ~(filled[x] | filled[y]) & _is_drawn(residue ^ keys[x] ^ keys[y], start, stop)
                    )
                for place in range(n_kept):
                    chosen = uint64(kept[place])
                    a, b = 2 * (targets[chosen] >> 16) + (i & 1), 2 * (targets[chosen] & 0xFFFF) + (j & 1)
                    swaps = first + second - 1 + below[b] - (i < b) - (j < b)
                    swaps += below[a] - (i < a) - (j < a) + (b < a)
                    rows[n_rows, _TAG] = _make_tag(residue ^ keys[uint64(a)] ^ keys[uint64(b)])
                    terms[n_rows, _SUM] = elements[chosen] * coefficient * (1 - 2 * (swaps & 1))
                    for column in range(words):
                        rows[n_rows, _WORDS + column] = particles[source, column]
                    for flipped in (i, j, np.int64(a), np.int64(b)):
                        flip_bit(rows, n_rows, 64 * _WORDS + flipped)
                    n_rows += 1
        count += _insert(table, rows, n_rows)
    return -1, count
