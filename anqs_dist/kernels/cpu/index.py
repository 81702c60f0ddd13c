"""A batch, indexed by its spin strings and by what is left of them when particles are taken out.

What is left is a *residue*. Two determinants are coupled only if they share the residue of two particles.
All words are dealt with here, so the search itself sees small integers alone.

A *code* packs what the search knows of a determinant, a residue or both, so that XOR joins two codes:
bits 32 and up hold the position in the batch, bits 16 to 30 and 1 to 15 the two orbitals that were emptied,
and bit 0 the sign.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.cpu.packed import ONE, flip_bit, list_bits, number_rows, sort_by_number
from anqs_dist.kernels.jit import compile_kernel, count_bits


class Lists(NamedTuple):
    """List k is ``items[starts[k]:starts[k + 1]]``, with a code for each item."""

    starts: np.ndarray
    items: np.ndarray
    codes: np.ndarray


class Residues(NamedTuple):
    """For each string, its residues of one or two particles; and how many distinct ones there are."""

    lists: Lists
    n_distinct: int


class StringIndex:
    """Both spins' strings are numbered together. Residues that only one string has are left out.

    Attributes:
        strings: The distinct strings, shape ``(strings, words)``.
        numbers: Each determinant's spin-up and spin-down string, shape ``(2, n)``.
        orbitals: Each string's occupied orbitals, padded with -1, shape ``(strings, most + 1)``.
        groups: For each spin, and each string of that spin, the determinants' strings of the other spin.
        singles: The one-particle residues.
        parents: For each of those, its strings.
        each_string: For each string, itself alone: the tasks in which one spin is left as it is.
    """

    def __init__(self, particles: np.ndarray) -> None:
        strings, codes = _split_spins(particles)
        numbers, firsts = number_rows(strings)
        self.strings, self.numbers = strings[firsts], numbers.reshape(2, -1)
        self.orbitals = _list_orbitals(self.strings)
        self.groups = []
        for spin in (0, 1):
            starts, order = sort_by_number(self.numbers[spin], len(firsts))
            self.groups.append(Lists(starts, self.numbers[1 - spin].take(order), codes.take(order)))
        count = len(firsts)
        self.each_string = Lists(
            np.arange(count + 1), np.arange(count, dtype=np.int32), np.zeros(count, np.int64)
        )
        self.singles = self._find_residues(removed=1)
        singles = self.singles.lists
        owners = np.repeat(np.arange(len(firsts), dtype=np.int32), np.diff(singles.starts))
        starts, order = sort_by_number(singles.items, self.singles.n_distinct)
        moved = singles.codes.take(order)
        self.parents = Lists(starts, owners.take(order), (moved >> 1 << 16) | (moved & 1))

    @cached_property
    def doubles(self) -> Residues:
        """The two-particle residues, which a batch of small groups never needs."""
        return self._find_residues(removed=2)

    def _find_residues(self, *, removed: int) -> Residues:
        starts, residues, codes = _remove_particles(self.strings, self.orbitals, removed)
        numbers, firsts = number_rows(residues)
        starts, numbers, codes, count = _keep_shared(starts, numbers, codes, len(firsts))
        return Residues(Lists(starts, numbers, codes), count)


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
def _list_orbitals(strings: np.ndarray) -> np.ndarray:
    most = 0
    for row in range(len(strings)):
        count = 0
        for column in range(strings.shape[1]):
            count += count_bits(strings[row, column])
        most = max(most, count)
    orbitals = np.full((len(strings), most + 1), -1, np.int32)
    for row in range(len(strings)):
        list_bits(strings, row, orbitals[row])
    return orbitals


@compile_kernel
def _remove_particles(
    strings: np.ndarray, orbitals: np.ndarray, removed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Take one or two particles out of each string in every way; return starts, residues and codes."""
    most = orbitals.shape[1] - 1
    capacity = len(strings) * (most if removed == 1 else most * (most - 1) // 2)
    starts = np.zeros(len(strings) + 1, np.int64)
    residues = np.empty((capacity, strings.shape[1]), np.uint64)
    codes = np.empty(capacity, np.int64)
    count = 0
    for row in range(len(strings)):
        for second in range(most):
            if orbitals[row, second] < 0:
                break
            for first in range(1 if removed == 1 else second):
                for column in range(strings.shape[1]):
                    residues[count, column] = strings[row, column]
                flip_bit(residues, count, orbitals[row, second])
                codes[count] = orbitals[row, second] << 1 | (first + second) & 1
                if removed == 2:
                    flip_bit(residues, count, orbitals[row, first])
                    codes[count] |= orbitals[row, first] << 16
                count += 1
        starts[row + 1] = count
    return starts, residues[:count], codes[:count]


@compile_kernel
def _keep_shared(
    starts: np.ndarray, numbers: np.ndarray, codes: np.ndarray, n_residues: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Drop, in place, the residues that occur once, and renumber the others."""
    renumbered = np.zeros(n_residues, np.int32)
    for number in numbers:
        renumbered[number] += 1
    shared = 0
    for number in range(n_residues):
        keep = renumbered[number] > 1
        renumbered[number] = shared if keep else -1
        shared += keep
    count = begin = 0
    for string in range(1, len(starts)):
        for entry in range(begin, starts[string]):
            number = renumbered[numbers[entry]]
            numbers[count], codes[count] = number, codes[entry]
            count += number >= 0
        begin, starts[string] = starts[string], count
    return starts, numbers[:count], codes[:count], shared
