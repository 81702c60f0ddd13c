"""The terms H_ai c_i that lead from a state to the external space, found on the CPU as in heat-bath CI.

Only those with |H_ai c_i| > threshold are wanted. So each sorted list of ``kernels/excitations.py`` is read
only until its elements fall to threshold / |c_i|.
"""

from collections.abc import Iterator

import numpy as np
from numpy import uint64

from anqs_dist.kernels.cpu.packed import ONE, flip_bit, list_bits
from anqs_dist.kernels.cpu.term_sums import HashedSums
from anqs_dist.kernels.excitations import ExcitationLists, list_excitations
from anqs_dist.kernels.external import Terms, draw_qubit_keys
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.rows import GOLDEN
from anqs_dist.kernels.tables import StringTables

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
