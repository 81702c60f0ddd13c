"""Compiled primitives on bit strings packed as in ``bits.py``: uint64 arrays of shape ``(n, words)``."""

import numpy as np

from anqs_dist.kernels.compile.jit import compile_kernel, find_lowest_bit
from anqs_dist.kernels.rows import GOLDEN, MIXERS

ONE = np.uint64(1)


@compile_kernel
def mix_word(word: np.uint64) -> np.uint64:
    """Scramble a word with SplitMix64's finaliser, a bijection."""
    word = (word ^ (word >> np.uint64(30))) * MIXERS[0]
    word = (word ^ (word >> np.uint64(27))) * MIXERS[1]
    return word ^ (word >> np.uint64(31))


@compile_kernel
def list_bits(words: np.ndarray, row: int, positions: np.ndarray) -> int:
    """Write the set bits of ``words[row]`` into ``positions``, in rising order, and return their number."""
    count = 0
    for column in range(words.shape[1]):
        word = words[row, column]
        while word:
            positions[count] = 64 * column + find_lowest_bit(word)
            word &= word - ONE
            count += 1
    return count


@compile_kernel
def flip_bit(words: np.ndarray, row: int, position: int) -> None:
    """Flip bit number ``position`` of ``words[row]``, in place."""
    words[row, position >> 6] ^= ONE << np.uint64(position & 63)


@compile_kernel
def number_rows(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct rows as they appear; return each row's number and each number's first row."""
    count, width = words.shape
    keys = np.full(count, GOLDEN)
    for column in range(width):
        for row in range(count):
            keys[row] = mix_word(keys[row] ^ words[row, column])
    size = 16
    while size < 2 * count:
        size *= 2
    table = np.zeros(size, np.uint32)  # A number plus 1.
    numbers, firsts = np.empty(count, np.int32), np.empty(count, np.int32)
    distinct = np.empty(count + 1, np.uint64)
    mask, found = np.uint64(size - 1), 0
    for row in range(count):
        key = keys[row]
        slot = key & mask
        while table[slot]:
            if distinct[table[slot]] == key:
                # The key of one word is a bijection, so only longer rows can differ.
                difference = np.uint64(0)
                for column in range(width if width > 1 else 0):
                    difference |= words[row, column] ^ words[firsts[table[slot] - 1], column]
                if not difference:
                    break
            slot = (slot + ONE) & mask
        if not table[slot]:
            firsts[found] = row
            found += 1
            table[slot], distinct[found] = found, key
        numbers[row] = table[slot] - 1
    return numbers, firsts[:found]


@compile_kernel
def sort_by_number(numbers: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort: the positions that hold number k are ``order[starts[k]:starts[k + 1]]``."""
    starts = np.zeros(count + 2, np.int64)
    for number in numbers:
        starts[number + 2] += 1
    for number in range(count):
        starts[number + 2] += starts[number + 1]
    order = np.empty(len(numbers), np.int64)
    for position, number in enumerate(numbers):
        order[starts[number + 1]] = position
        starts[number + 1] += 1
    return starts[:-1], order
