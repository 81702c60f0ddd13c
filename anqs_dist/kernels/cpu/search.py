"""The ``strings`` search on the CPU: the matrix of H in a batch of determinants, straight from the integrals.

``index.py`` explains the method and its terms.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy import uint64

from anqs_dist.kernels.compile.jit import (
    VECTOR,
    compile_kernel,
    compress_vector,
    copy_vector,
    count_bits,
    find_lowest_bit,
)
from anqs_dist.kernels.cpu.index import (
    Lists,
    Ownership,
    Residues,
    StringIndex,
    Tasks,
    draw_orbital_keys,
    hash_again,
    list_slots,
)
from anqs_dist.kernels.cpu.packed import ONE, list_bits
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.orbitals.integrals import Integrals

# The Slater-Condon rules, on blocks of pairs of determinants given by their codes (see ``index.py``).

SINGLES, SAME_SPIN_DOUBLES, OPPOSITE_SPIN_DOUBLES = range(3)


@compile_kernel
def _decode(code: int) -> tuple[uint64, uint64]:
    """Return the two orbitals that were emptied."""
    return uint64(code >> 16 & 0x7FFF), uint64(code >> 1 & 0x7FFF)


@compile_kernel
def _join(high: uint64, low: uint64, base: uint64) -> uint64:
    """Return ``high * base + low``. The masks allow 32-bit vector multiplies, which are the fast ones."""
    return (high & uint64(0xFFFFFFFF)) * (base & uint64(0xFFFFFFFF)) + low


@compile_kernel
def _make_factor(bra: int, ket: int, counts: bool) -> float:
    """Return the fermionic sign, halved if the pair counts half; 0 unless it ``counts``."""
    return 0.5 * np.int32((1 - 2 * ((bra ^ ket) & 1)) * counts * (2 - (bra >> 31 & 1)))


@compile_kernel
def write_pairs(
    kind: int,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_pairs: uint64,
    strings: tuple[np.ndarray, np.ndarray, np.ndarray],
    integrals: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> int:
    """Append the non-zero matrix elements of a block of pairs to ``out``, and return its new length.

    The bra is a residue with particles added in p and q, and the ket the same residue with r and s. Up to
    the sign, the element is (pr|qs) for opposite spins and (pr|qs) - (ps|qr) for equal ones. With one
    particle added, in q and in s, it is h_qs + sum_k (qs|kk) - sum_k (qk|ks), where the first sum is over
    all the other particles and the second over those of the same spin.

    Doubles are decoded in loops that vectorise, and looked up in scalar ones: vector gathers are slower
    on many processors. Where two of a double's orbitals coincide it is a single, and is left to those.

    Args:
        kind: ``SINGLES``, ``SAME_SPIN_DOUBLES`` or ``OPPOSITE_SPIN_DOUBLES``.
        block: The codes of the bras, those of the kets, and scratch; each ``VECTOR`` longer than needed.
        n_pairs: The number of pairs in the block.
        strings: Each determinant's string of the excited spin, that of the other spin, and
            ``StringIndex.orbitals``.
        integrals: ``h1``, ``eri``, ``same_spin`` and ``other_spin`` of `StringTables`.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.
    """
    (bras, kets, found), (excited, spectators, orbitals), (h1, eri, same_spin, other_spin) = (
        block,
        strings,
        integrals,
    )
    flat, norb = eri.ravel(), uint64(len(h1))
    direct, exchange = np.empty(np.int64(n_pairs), np.uint64), np.empty(np.int64(n_pairs), np.uint64)
    if kind == OPPOSITE_SPIN_DOUBLES:
        for pair in range(n_pairs):
            (p, q), (r, s) = _decode(bras[pair]), _decode(kets[pair])
            direct[pair] = _join(_join(p, r, norb), _join(q, s, norb), norb * norb)
            found[pair] = _make_factor(bras[pair], kets[pair], (p != r) & (q != s))
        for pair in range(n_pairs):
            found[pair] *= flat[direct[pair]]
    elif kind == SAME_SPIN_DOUBLES:
        for pair in range(n_pairs):
            (p, q), (r, s) = _decode(bras[pair]), _decode(kets[pair])
            direct[pair] = _join(_join(p, r, norb), _join(q, s, norb), norb * norb)
            exchange[pair] = _join(_join(p, s, norb), _join(q, r, norb), norb * norb)
            found[pair] = _make_factor(bras[pair], kets[pair], (p != r) & (q != s) & (p != s) & (q != r))
        for pair in range(n_pairs):
            found[pair] *= flat[direct[pair]] - flat[exchange[pair]]
    else:
        for pair in range(n_pairs):
            q, s, row = _decode(bras[pair])[1], _decode(kets[pair])[1], uint64(bras[pair] >> 32)
            own, other, direct_sum, other_sum = uint64(excited[row]), uint64(spectators[row]), h1[q, s], 0.0
            for place in range(orbitals.shape[1] - 1):
                if orbitals[own, place] >= 0:
                    direct_sum += same_spin[q, s, uint64(orbitals[own, place])]
                if orbitals[other, place] >= 0:
                    other_sum += other_spin[q, s, uint64(orbitals[other, place])]
            value = direct_sum + other_sum
            found[pair] = value * _make_factor(bras[pair], kets[pair], True)

    found[n_pairs : n_pairs + uint64(VECTOR)] = 0.0
    rows, cols, values = out
    for start in range(0, np.int64(n_pairs), VECTOR):
        compress_vector(found, bras, start, rows, filled)
        compress_vector(found, kets, start, cols, filled)
        filled += compress_vector(found, found, start, values, filled)
    return filled


# The search's inner loops: sort determinants into buckets by residue, and pair them within each bucket.
#
# ``index.py`` explains the terms. A task fixes the residue of one spin, so that its buckets differ in the
# other's alone and fit in cache. Every coupled pair lies in exactly one bucket of one task, and nothing is
# ever scanned in vain: the cost is linear in the determinants and in the pairs. Indices are unsigned, which
# spares Numba's wrap-around checks.

_HALF = uint64(32)
_LOW = uint64(0xFFFFFFFF)
_BLOCK = 1024  # pairs whose matrix elements are computed together


@compile_kernel
def collect_pairs(
    kind: int,
    tasks: Tasks,
    claim: Ownership,
    residues: Residues,
    ranks: np.ndarray,
    n_entries: int,
    strings: tuple[np.ndarray, np.ndarray, np.ndarray],
    integrals: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    first_task: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> tuple[int, int, int]:
    """Append the pairs of one kind of excitation to ``out``, task by task, until it could overflow.

    Most buckets hold one to four entries, so loops over them would often be mispredicted: the passes here
    are flat, and write first and count after.

    Args:
        kind: ``SINGLES``, ``SAME_SPIN_DOUBLES`` or ``OPPOSITE_SPIN_DOUBLES``.
        tasks: All the batch's tasks of that kind.
        claim: The tasks and buckets to work on.
        residues: Those of the strings that the tasks leave open.
        ranks: Empty, or from `StringIndex.rank_singles`. Then a task keeps only the residues that rank at
            least as high as its own, which leaves one of each two pairs that a spin flip relates.
        n_entries: A bound on the entries in all the buckets of one task.
        strings: As for `write_pairs`.
        integrals: Likewise.
        first_task: The position in ``claim.tasks`` at which to start.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.

    Returns:
        The position of the next task, the number of pairs now in ``out``, and the room that the next task
        needs, which is 0 when all are done.
    """
    task_starts, task_items, task_codes = tasks.strings
    group_starts, group_items, group_codes = tasks.groups
    starts, items, codes = residues.lists
    keys, owned, n_residues = residues.keys, claim.owned, len(residues.keys)
    counts, begins = np.zeros(n_residues, np.uint32), np.empty(n_residues, np.uint32)
    touched = np.empty(n_residues + 1, np.uint32)
    listed, entries = np.empty(n_entries + 1, np.int64), np.empty(n_entries + VECTOR, np.int64)
    places = np.empty(n_entries + 1, np.uint64)
    block_size = _BLOCK + len(integrals[0]) ** 2 + VECTOR
    bras, kets = np.empty(block_size, np.int64), np.empty(block_size, np.int64)
    block, n_block = (bras, kets, np.empty(block_size)), uint64(0)

    for turn in range(first_task, len(claim.tasks)):
        task, pattern = claim.tasks[turn], uint64(claim.patterns[turn])
        least = ranks[task] if len(ranks) else -1

        # List every entry with its bucket and its rank there.
        n_touched = n_listed = room = uint64(0)
        for item in range(task_starts[task], task_starts[task + 1]):
            group = task_items[item]
            for member in range(uint64(group_starts[group]), uint64(group_starts[group + 1])):
                string, code = uint64(group_items[member]), group_codes[member] ^ task_codes[item]
                for entry in range(uint64(starts[string]), uint64(starts[string + ONE])):
                    residue = uint64(items[entry])
                    if least >= 0 and ranks[residue] < least:
                        break
                    if pattern and not owned[pattern, hash_again(keys[residue])]:
                        continue
                    rank = uint64(counts[residue])
                    counts[residue], touched[n_touched] = rank + ONE, residue
                    listed[n_listed], places[n_listed] = code ^ codes[entry], residue << _HALF | rank
                    n_touched, n_listed, room = n_touched + uint64(rank == 0), n_listed + ONE, room + rank
        if filled + np.int64(n_block + room) + VECTOR > len(out[0]):
            return (
                turn,
                write_pairs(kind, block, n_block, strings, integrals, out, filled),
                int(np.int64(room)) + VECTOR,
            )
        # A bucket that a spin flip maps onto itself holds each pair and its image, so they count half.
        for entry in range(n_listed if least >= 0 and counts[task] > 1 else uint64(0)):
            listed[entry] |= np.int64(places[entry] >> _HALF == uint64(task)) << 31
        total = uint64(0)
        for bucket in range(n_touched):
            residue = uint64(touched[bucket])
            begins[residue], total, counts[residue] = total, total + counts[residue], 0

        # Put the entries in their buckets, and keep the place of each that has others before it.
        n_rows = uint64(0)
        for entry in range(n_listed):
            begin, rank = uint64(begins[places[entry] >> _HALF]), places[entry] & _LOW
            entries[begin + rank], places[n_rows] = listed[entry], begin << _HALF | rank
            n_rows += uint64(rank > 0)

        # Pair each with those others, a vector at a time.
        for row in range(n_rows):
            begin, rank = places[row] >> _HALF, places[row] & _LOW
            bra, done = entries[begin + rank], uint64(0)
            while True:
                copy_vector(entries, begin + done, kets, n_block + done)
                for lane in range(uint64(VECTOR)):
                    bras[n_block + done + lane] = bra
                done += uint64(VECTOR)
                if done >= rank:
                    break
            n_block += rank
            if n_block >= _BLOCK:
                filled = write_pairs(kind, block, n_block, strings, integrals, out, filled)
                n_block = uint64(0)
    return len(claim.tasks), write_pairs(kind, block, n_block, strings, integrals, out, filled), 0


# Same-spin double excitations within a small group of determinants, by comparing their strings directly.
#
# A group shares its string of the other spin. Comparing is quadratic in the group, but so much cheaper than
# sorting two-particle residues into buckets (see ``index.py``) that it wins for all but the few largest
# groups.

_SCAN_BLOCK = 2048


@compile_kernel
def scan_groups(
    groups: Lists,
    strings: np.ndarray,
    chosen: np.ndarray,
    eri: np.ndarray,
    first_group: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> tuple[int, int, int]:
    """Append the same-spin doubles of the chosen groups to ``out``, and return as `collect_pairs` does.

    Two strings that differ in four bits, with p < q in the bra alone and r < s in the ket alone, have the
    element (pr|qs) - (ps|qr). Each particle of both between p and q, or between r and s, changes its sign.

    Args:
        groups: For each group, the numbers of its determinants' strings, and their codes.
        strings: All the strings, which must fit one word each; shape ``(strings,)``.
        chosen: The numbers of the groups to scan.
        eri: (pq|rs), shape ``(norb,) * 4``.
        first_group: The position in ``chosen`` at which to start.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.
    """
    (starts, items, codes), (rows, cols, values) = groups, out
    flat, norb, count = eri.ravel(), uint64(len(eri)), uint64(filled)
    largest = 0
    for group in chosen:
        largest = max(largest, starts[group + 1] - starts[group])
    words, hits = np.empty(largest, np.uint64), np.empty(_SCAN_BLOCK + largest + 1, np.uint32)
    for turn in range(first_group, len(chosen)):
        group = chosen[turn]
        start, size = uint64(starts[group]), starts[group + 1] - starts[group]
        room = size * (size - 1) // 2 + 1
        if np.int64(count) + room > len(rows):
            return turn, int(np.int64(count)), room
        for member in range(uint64(size)):
            words[member] = strings[uint64(items[start + member])]
        n_hits = uint64(0)
        for left in range(ONE, uint64(size)):
            word, upper = words[left], left << uint64(16)
            for right in range(left):
                hits[n_hits] = upper | right
                n_hits += uint64(count_bits(word ^ words[right]) == 4)
            if n_hits < _SCAN_BLOCK and left + ONE < size:
                continue
            for hit in range(n_hits):
                one, other = uint64(hits[hit]) >> uint64(16), uint64(hits[hit]) & uint64(0xFFFF)
                bra, ket = words[one], words[other]
                gained, lost = bra & ~ket, ket & ~bra
                if count_bits(gained) != 2:  # The strings differ in their numbers of particles.
                    continue
                p, q = uint64(find_lowest_bit(gained)), uint64(find_lowest_bit(gained & gained - ONE))
                r, s = uint64(find_lowest_bit(lost)), uint64(find_lowest_bit(lost & lost - ONE))
                base = (p * norb * norb + q) * norb
                value = flat[base + r * norb * norb + s] - flat[base + s * norb * norb + r]
                between = ((ONE << q) - (ONE << p)) ^ ((ONE << s) - (ONE << r))
                swaps = count_bits(bra & ket & between) ^ codes[start + one] ^ codes[start + other]
                rows[count], cols[count] = codes[start + one] >> 32, codes[start + other] >> 32
                values[count] = value * (1 - 2 * (swaps & 1))
                count += uint64(value != 0.0)
            n_hits = uint64(0)
    return len(chosen), int(np.int64(count)), 0


# The ``strings`` search on the CPU: the matrix of H in a batch of determinants, straight from the integrals.

CHUNK_PAIRS = 1 << 19
# A group is scanned if it has at most this many determinants for each square of the particles in a string.
SCAN_FACTOR = 12
_MOST_SCANNED = 1000  # determinants in a scanned group, however many the particles

Collector = Callable[..., tuple[int, int, int]]
"""From (first task, chunk, pairs in it) to (next task, pairs now in it, room that it needs or 0)."""


class StringIndexer:
    """The part that the search for pairs and the density matrices have in common.

    Args:
        complement: XOR a determinant with this to get its particles; shape ``(1, words)``.
        reference: A determinant near which the batches lie, in the same shape. It bears only on the speed.
    """

    def __init__(self, complement: np.ndarray, reference: np.ndarray) -> None:
        self._orbital_keys = draw_orbital_keys(reference ^ complement)
        self._complement = complement

    def list_slots(self, determinants: np.ndarray, n_slots: int) -> np.ndarray:
        return list_slots(determinants ^ self._complement, self._orbital_keys, n_slots)

    def index(self, determinants: np.ndarray, partition: Partition | None = None) -> StringIndex:
        return StringIndex(determinants ^ self._complement, self._orbital_keys, partition)


class StringsSearch(StringIndexer):
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals) -> None:
        self.tables = make_string_tables(integrals)
        super().__init__(self.tables.complement, self.tables.reference)

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        form = self.tables.diagonal
        return form.constant + _sum_diagonal(
            determinants ^ self.tables.reference, form.linear, form.quadratic
        )

    def pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        return self._collect(index, share, halved=False)

    def halve_pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        """Yield one of each two pairs that a spin flip relates.

        Those are the pairs in which only spin-down particles move, and those in which one of each spin
        moves and the spin-down residue is the larger. If the residues are equal, both come at half weight.
        """
        return self._collect(index, share, halved=True)

    def _collect(self, index: StringIndex, share: Share, *, halved: bool) -> Iterator[Pairs]:
        # A small batch's chunk is still in the cache when it is applied.
        size = min(CHUNK_PAIRS, index.numbers.size**2, max(1 << 16, 2 * index.numbers.size))
        chunk, filled = _allocate(size), 0
        for collect, n_tasks in self._list_stages(index, share, halved):
            task = 0
            while task < n_tasks:
                task, filled, room = collect(task, chunk, filled)
                if room:
                    yield Pairs(*(array[:filled] for array in chunk))
                    chunk, filled = _allocate(max(room + size // 2, size)), 0
        yield Pairs(*(array[:filled] for array in chunk))

    def _list_stages(self, index: StringIndex, share: Share, halved: bool) -> Iterator[tuple[Collector, int]]:
        """Yield each kind of pair's collector and its number of tasks."""
        tables = self.tables
        most = index.orbitals.shape[1]
        integrals = (tables.h1, tables.eri, tables.same_spin, tables.other_spin)

        def make_stage(
            kind: int, tasks: Tasks, claim: Ownership, spin: int, residues: Residues
        ) -> tuple[Collector, int]:
            each = most * most // 2 if kind == SAME_SPIN_DOUBLES else most
            n_entries = each * int(tasks.sizes.take(claim.tasks).max(initial=0))
            strings = (index.numbers[1 - spin], index.numbers[spin], index.orbitals)
            is_ranked = halved and kind == OPPOSITE_SPIN_DOUBLES
            ranks = index.rank_singles() if is_ranked else np.empty(0, np.int32)
            batch = (kind, tasks, claim, residues, ranks, n_entries, strings, integrals)
            return partial(collect_pairs, *batch), len(claim.tasks)

        for spin, tasks in enumerate(index.same_spin[: 1 if halved else 2]):
            claim = index.claim(tasks, share)
            yield make_stage(SINGLES, tasks, claim, spin, index.singles)
            if not tables.has_doubles:
                continue
            limit = min(SCAN_FACTOR * most * most, _MOST_SCANNED) if index.strings.shape[1] == 1 else 0
            is_large = tasks.sizes.take(claim.tasks) > limit
            # A scan cannot be shared, so the group goes by the second hash of its own key.
            is_own = claim.owned[claim.patterns, hash_again(tasks.keys.take(claim.tasks))]
            small = claim.tasks[is_own & ~is_large]
            yield partial(scan_groups, tasks.groups, index.strings.ravel(), small, tables.eri), len(small)
            if is_large.any():
                large = Ownership(claim.tasks[is_large], claim.patterns[is_large], claim.owned)
                yield make_stage(SAME_SPIN_DOUBLES, tasks, large, spin, index.find_doubles(tasks, large))
        if tables.has_doubles:
            tasks = index.opposite_spin
            yield make_stage(OPPOSITE_SPIN_DOUBLES, tasks, index.claim(tasks, share), 0, index.singles)


def _allocate(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)


@compile_kernel
def _sum_diagonal(flips: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Evaluate a `DiagonalForm`, less its constant, on the qubits that differ from the reference."""
    energies = np.empty(len(flips))
    qubits = np.empty(64 * flips.shape[1], np.uint64)
    for row in range(len(flips)):
        energy = 0.0
        for second in range(list_bits(flips, row, qubits)):
            level = linear[qubits[second]]
            for first in range(second):
                level += quadratic[qubits[second], qubits[first]]
            energy += level
        energies[row] = energy
    return energies
