"""A batch of determinants, indexed by their spin strings and by the residues of those.

A *string* is the occupation of one spin's orbitals (the alpha or beta string of FCI) by particles, which are
electrons or holes; see `StringTables`. A *residue* is what is left when one or two particles are taken out.
H moves at most two, so determinants are coupled only if they share a residue. Those that share one form a
*bucket*, and the buckets that agree in one spin's part of it a *task*. A *key* is a hash.

Strings and residues are numbered here, so the search itself sees small integers alone. A *code* packs what it
knows of a determinant, a residue or both, so that XOR joins two codes: bits 32 and up hold the position in
the batch, bits 16 to 30 and 1 to 15 the two orbitals that were emptied, bit 31 whether its pairs count half,
and bit 0 the fermionic sign.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from anqs_dist.bits import unpack_bits
from anqs_dist.kernels.compile.jit import compile_kernel, count_bits
from anqs_dist.kernels.cpu.packed import ONE, flip_bit, list_bits, number_rows, sort_by_number
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.partition import CELL_BITS, FAMILY_SLOTS, SECOND_HASHES, Partition
from anqs_dist.kernels.rows import GOLDEN, SPIN_UP, sort_rows

# The hash keys of tasks, and who owns them: the CPU's side of ``kernels/partition.py``, which has the terms.
#
# A string's key is the XOR of a random word for each of its orbitals (Zobrist hashing), so a residue's key
# costs one more XOR. Its upper half picks the family of slots.

SPIN_DOWN_KEY = GOLDEN
"""Tells a spin-down string from the same spin-up one."""


class Ownership(NamedTuple):
    """One part's claim on some tasks.

    Attributes:
        tasks: The numbers of the tasks of which it owns any bucket, in rising order.
        patterns: For each of those, its row in ``owned``. Row 0 is for whole tasks.
        owned: Whether it owns the buckets with each second hash, shape ``(patterns, SECOND_HASHES)``.
    """

    tasks: np.ndarray
    patterns: np.ndarray
    owned: np.ndarray


def draw_orbital_keys(reference: np.ndarray) -> np.ndarray:
    """Return a random word for each orbital, whose upper half is 0 if a reference's particles fill it."""
    is_filled = unpack_bits(reference, 64 * reference.shape[1])[0, ::2].astype(bool)
    keys = np.random.default_rng(0).integers(2**64, size=len(is_filled), dtype=np.uint64)
    return np.where(is_filled, keys & uint64(0xFFFFFFFF), keys)


@compile_kernel
def hash_again(key: uint64) -> uint64:
    """Return the second hash of a residue, from the key of the spin that its task leaves open."""
    return key % uint64(SECOND_HASHES)


@compile_kernel
def _find_slot(key: uint64, is_opposite: bool, n_slots: int) -> uint64:
    family = ((key >> uint64(32)) * GOLDEN >> uint64(32)) * uint64(n_slots // FAMILY_SLOTS) >> uint64(32)
    member = (key * GOLDEN >> uint64(48)) % uint64(FAMILY_SLOTS // 2)
    return family * uint64(FAMILY_SLOTS) + uint64(2) * member + uint64(is_opposite)


@compile_kernel
def list_slots(particles: np.ndarray, orbital_keys: np.ndarray, n_slots: int) -> np.ndarray:
    """Return the slots of each determinant's tasks, shape ``(most spin-up particles + 2, n)``.

    Args:
        particles: The determinants as packed particles, shape ``(n, words)``.
        orbital_keys: From `draw_orbital_keys`.
        n_slots: The number of slots in the partition.
    """
    n_up = 0
    for row in range(len(particles)):
        count = 0
        for column in range(particles.shape[1]):
            count += count_bits(particles[row, column] & SPIN_UP)
        n_up = max(n_up, count)
    slots = np.empty((n_up + 2, len(particles)), np.int32)
    qubits = np.empty(64 * particles.shape[1], np.int64)
    up_keys = np.zeros(len(qubits) + 1, np.uint64)
    for row in range(len(particles)):
        up, down, count = uint64(0), SPIN_DOWN_KEY, 0
        for place in range(list_bits(particles, row, qubits)):
            key, is_down = orbital_keys[qubits[place] >> 1], qubits[place] & 1
            down ^= key * uint64(is_down)
            up ^= key * uint64(1 - is_down)
            up_keys[count] = key
            count += 1 - is_down
        slots[0, row] = _find_slot(up, False, n_slots)
        slots[1, row] = _find_slot(down, False, n_slots)
        for place in range(n_up):
            slots[2 + place, row] = _find_slot(up ^ up_keys[place] * uint64(place < count), True, n_slots)
    return slots


@compile_kernel
def claim_tasks(
    keys: np.ndarray, sizes: np.ndarray, is_opposite: bool, starts: np.ndarray, part: int, parts: int
) -> Ownership:
    """Return the tasks and buckets that one part of a `Partition` owns.

    Args:
        keys: Each task's key, shape ``(tasks,)``.
        sizes: Its number of determinants. A task with fewer than two has no pairs, and is left out.
        is_opposite: Whether these are the tasks in which both spins move.
        starts: The partition's ``starts``.
        part: The number of this part.
        parts: The number of parts.
    """
    n_slots, n_patterns = len(starts) - 1, 1
    of_slot = np.empty(n_slots, np.int32)
    owned = np.ones(((starts[-1] >> CELL_BITS) + 2, SECOND_HASHES), np.bool_)
    for slot in range(n_slots):
        start, length = starts[slot], starts[slot + 1] - starts[slot]
        first, last = start >> CELL_BITS, (start + max(length - 1, 0)) >> CELL_BITS
        if (part - first) % parts > last - first:
            of_slot[slot] = -1
        elif first == last or parts == 1:
            of_slot[slot] = 0
        else:
            for second in range(SECOND_HASHES):
                cell = (start + length * second // SECOND_HASHES) >> CELL_BITS
                owned[n_patterns, second] = cell % parts == part
            of_slot[slot] = n_patterns
            n_patterns += 1
    tasks, patterns, count = np.empty(len(keys) + 1, np.int64), np.empty(len(keys) + 1, np.int32), 0
    for task in range(len(keys)):
        tasks[count] = task
        patterns[count] = of_slot[_find_slot(keys[task], is_opposite, n_slots)]
        count += (patterns[count] >= 0) & (sizes[task] > 1)
    return Ownership(tasks[:count], patterns[:count], owned)


# A batch of determinants, indexed by their spin strings and by the residues of those.


class Lists(NamedTuple):
    """List k is ``items[starts[k]:starts[k + 1]]``, with a code for each item."""

    starts: np.ndarray
    items: np.ndarray
    codes: np.ndarray


class Residues(NamedTuple):
    """For each string, its residues of one or two particles; and each distinct residue's key."""

    lists: Lists
    keys: np.ndarray


class Tasks(NamedTuple):
    """Tasks that each fix one spin's part of a residue, and leave the other spin's open.

    Attributes:
        strings: For each task, the strings of the fixed spin that have this part.
        groups: For each of those strings, its determinants' strings of the open spin.
        keys: Each task's key.
        sizes: Each task's number of determinants.
    """

    strings: Lists
    groups: Lists
    keys: np.ndarray
    sizes: np.ndarray


class StringIndex:
    """Both spins' strings are numbered together. Residues that only one string has are left out.

    Args:
        particles: The batch as packed particles, shape ``(n, words)``.
        orbital_keys: From `draw_orbital_keys`.
        partition: How the tasks are divided among the shares; None to divide them without regard to cost.

    Attributes:
        strings: The distinct strings, shape ``(strings, words)``.
        numbers: Each determinant's spin-up and spin-down string, shape ``(2, n)``.
        orbitals: Each string's occupied orbitals, padded with -1, shape ``(strings, most + 1)``.
        singles: The one-particle residues.
        same_spin: For each spin, the tasks that leave its string as it is, so that only the other spin moves.
        opposite_spin: The tasks that take one particle out of the spin-up string.
    """

    def __init__(self, particles: np.ndarray, orbital_keys: np.ndarray, partition: Partition | None) -> None:
        self._orbital_keys = orbital_keys
        self._partition = partition
        strings, codes = _split_spins(particles)
        numbers, firsts = number_rows(strings)
        count = len(firsts)
        self.strings = strings[firsts]
        self.numbers = numbers.reshape(2, -1)
        self.orbitals, self._keys = _list_orbitals(self.strings, orbital_keys)
        itself = Lists(np.arange(count + 1), np.arange(count, dtype=np.int32), np.zeros(count, np.int64))
        self.same_spin = []
        for spin, keys in enumerate((self._keys, self._keys ^ SPIN_DOWN_KEY)):
            starts, order = sort_by_number(self.numbers[spin], count)
            groups = Lists(starts, self.numbers[1 - spin].take(order), codes.take(order))
            self.same_spin.append(Tasks(itself, groups, keys, starts[1:] - starts[:-1]))
        self.singles = self._find_residues(np.ones(count, bool), removed=1)
        up = self.same_spin[0]
        parents, sizes = _list_parents(self.singles.lists, len(self.singles.keys), up.sizes)
        self.opposite_spin = Tasks(parents, up.groups, self.singles.keys, sizes)

    def claim(self, tasks: Tasks, share: Share) -> Ownership:
        """Return a share's part of some tasks."""
        partition = self._partition or Partition.spread(share.parts)
        return claim_tasks(tasks.keys, tasks.sizes, tasks is self.opposite_spin, partition.starts, *share)

    def rank_singles(self) -> np.ndarray:
        """Return each one-particle residue's rank when all are sorted as integers.

        Each string lists its own residues in falling rank, so a loop over them can stop at a given rank.
        """
        parents = self.opposite_spin.strings
        words = self.strings[parents.items[parents.starts[:-1]]]
        emptied = parents.codes[parents.starts[:-1]] >> 16
        words[np.arange(len(words)), emptied >> 6] ^= ONE << (emptied & 63).astype(np.uint64)
        ranks = np.empty(len(words), np.int32)
        ranks[sort_rows(words, np)] = np.arange(len(words))
        return ranks

    def find_doubles(self, tasks: Tasks, claim: Ownership) -> Residues:
        """Return the two-particle residues of the open strings in the claimed ``same_spin`` tasks."""
        return self._find_residues(_mark_members(tasks.groups, claim.tasks), removed=2)

    def _find_residues(self, wanted: np.ndarray, *, removed: int) -> Residues:
        lists, residues, keys = _remove_particles(
            self.strings, self.orbitals, self._keys, self._orbital_keys, wanted, removed
        )
        numbers, firsts = number_rows(residues)
        return _keep_shared(Lists(lists[0], numbers, lists[1]), keys.take(firsts))


@compile_kernel
def _gather_even_bits(word: np.uint64) -> np.uint64:
    word &= np.uint64(0x5555555555555555)
    word = (word | word >> np.uint64(1)) & np.uint64(0x3333333333333333)
    word = (word | word >> np.uint64(2)) & np.uint64(0x0F0F0F0F0F0F0F0F)
    word = (word | word >> np.uint64(4)) & np.uint64(0x00FF00FF00FF00FF)
    word = (word | word >> np.uint64(8)) & np.uint64(0x0000FFFF0000FFFF)
    return (word | word >> np.uint64(16)) & np.uint64(0xFFFFFFFF)


@compile_kernel
def _split_spins(particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all spin-up strings, then all spin-down ones, and each determinant's code.

    The code's sign is that of moving every spin-up operator in front of the spin-down ones.
    """
    count, words = particles.shape
    strings = np.zeros((2 * count, (words + 1) // 2), np.uint64)
    codes = np.empty(count, np.int64)
    for row in range(count):
        swaps = earlier_down = 0
        for column in range(words):
            up = _gather_even_bits(particles[row, column])
            down = _gather_even_bits(particles[row, column] >> ONE)
            strings[row, column >> 1] |= up << np.uint64(32 * (column & 1))
            strings[count + row, column >> 1] |= down << np.uint64(32 * (column & 1))
            odd_below = down << ONE
            for shift in (1, 2, 4, 8, 16):
                odd_below ^= odd_below << np.uint64(shift)
            swaps += count_bits(up & odd_below) + count_bits(up) * earlier_down
            earlier_down += count_bits(down)
        codes[row] = row << 32 | swaps & 1
    return strings, codes


@compile_kernel
def _list_orbitals(strings: np.ndarray, orbital_keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each string's orbitals, and its key."""
    most = 0
    for row in range(len(strings)):
        count = 0
        for column in range(strings.shape[1]):
            count += count_bits(strings[row, column])
        most = max(most, count)
    orbitals = np.full((len(strings), most + 1), -1, np.int32)
    keys = np.zeros(len(strings), np.uint64)
    for row in range(len(strings)):
        for place in range(list_bits(strings, row, orbitals[row])):
            keys[row] ^= orbital_keys[orbitals[row, place]]
    return orbitals, keys


@compile_kernel
def _mark_members(groups: Lists, chosen: np.ndarray) -> np.ndarray:
    marks = np.zeros(len(groups.starts) - 1, np.bool_)
    for group in chosen:
        for member in range(groups.starts[group], groups.starts[group + 1]):
            marks[groups.items[member]] = True
    return marks


@compile_kernel
def _remove_particles(
    strings: np.ndarray,
    orbitals: np.ndarray,
    string_keys: np.ndarray,
    orbital_keys: np.ndarray,
    wanted: np.ndarray,
    removed: int,
) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]:
    """Take one or two particles out of each wanted string in every way.

    Return the starts and codes of each string's list, and each residue's words and key.
    """
    most = orbitals.shape[1] - 1
    capacity = wanted.sum() * (most if removed == 1 else most * (most - 1) // 2)
    starts = np.zeros(len(strings) + 1, np.int64)
    residues = np.empty((capacity, strings.shape[1]), np.uint64)
    codes, keys = np.empty(capacity, np.int64), np.empty(capacity, np.uint64)
    count = 0
    for row in range(len(strings)):
        for second in range(most if wanted[row] else 0):
            if orbitals[row, second] < 0:
                break
            for first in range(1 if removed == 1 else second):
                for column in range(strings.shape[1]):
                    residues[count, column] = strings[row, column]
                flip_bit(residues, count, orbitals[row, second])
                codes[count] = orbitals[row, second] << 1 | (first + second) & 1
                keys[count] = string_keys[row] ^ orbital_keys[orbitals[row, second]]
                if removed == 2:
                    flip_bit(residues, count, orbitals[row, first])
                    codes[count] |= orbitals[row, first] << 16
                    keys[count] ^= orbital_keys[orbitals[row, first]]
                count += 1
        starts[row + 1] = count
    return (starts, codes[:count]), residues[:count], keys[:count]


@compile_kernel
def _keep_shared(lists: Lists, keys: np.ndarray) -> Residues:
    """Drop, in place, the residues that occur once, and renumber the others."""
    starts, numbers, codes = lists
    renumbered = np.zeros(len(keys), np.int32)
    for number in numbers:
        renumbered[number] += 1
    shared = 0
    for number in range(len(keys)):
        keep = renumbered[number] > 1
        renumbered[number] = shared if keep else -1
        keys[shared] = keys[number]
        shared += keep
    count = begin = 0
    for string in range(1, len(starts)):
        for entry in range(begin, starts[string]):
            number = renumbered[numbers[entry]]
            numbers[count], codes[count] = number, codes[entry]
            count += number >= 0
        begin, starts[string] = starts[string], count
    return Residues(Lists(starts, numbers[:count], codes[:count]), keys[:shared])


@compile_kernel
def _list_parents(singles: Lists, n_residues: int, group_sizes: np.ndarray) -> tuple[Lists, np.ndarray]:
    """Return, for each residue, the strings that have it, and the determinants in those strings' groups."""
    starts, order = sort_by_number(singles.items, n_residues)
    owners, sizes = np.empty(len(order), np.int32), np.zeros(n_residues, np.int64)
    for string in range(len(group_sizes)):
        for entry in range(singles.starts[string], singles.starts[string + 1]):
            owners[entry] = string
            sizes[singles.items[entry]] += group_sizes[string]
    strings, codes = np.empty(len(order), np.int32), np.empty(len(order), np.int64)
    for place, entry in enumerate(order):
        strings[place] = owners[entry]
        codes[place] = singles.codes[entry] >> 1 << 16 | singles.codes[entry] & 1
    return Lists(starts, strings, codes), sizes
