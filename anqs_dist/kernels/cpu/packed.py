"""Compiled primitives on rows of packed words."""

import numpy as np

from anqs_dist.kernels.jit import compile_kernel, find_lowest_bit

ONE = np.uint64(1)
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))


@compile_kernel
def mix_word(word: np.uint64) -> np.uint64:
    """Scramble a word with SplitMix64's finaliser, a bijection."""
    word = (word ^ (word >> np.uint64(30))) * MIXERS[0]
    word = (word ^ (word >> np.uint64(27))) * MIXERS[1]
    return word ^ (word >> np.uint64(31))


@compile_kernel
def list_bits(words: np.ndarray, row: int, positions: np.ndarray) -> int:
    """Write the positions of a row's set bits, in rising order, and return their number."""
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
    """Flip one bit of a row."""
    words[row, position >> 6] ^= ONE << np.uint64(position & 63)


@compile_kernel
def number_rows(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number distinct rows as they appear; return each row's number and each number's first row."""
    size = 16
    while size < 2 * len(words):
        size *= 2
    table = np.full(size, -1, np.int32)
    numbers = np.empty(len(words), np.int32)
    firsts = np.empty(len(words), np.int32)
    count = 0
    for row in range(len(words)):
        key = GOLDEN
        for column in range(words.shape[1]):
            key = mix_word(key ^ words[row, column])
        slot = np.int64(key >> ONE) & (size - 1)
        while True:
            other = table[slot]
            if other < 0:
                table[slot] = row
                numbers[row] = count
                firsts[count] = row
                count += 1
                break
            difference = np.uint64(0)
            for column in range(words.shape[1]):
                difference |= words[row, column] ^ words[other, column]
            if not difference:
                numbers[row] = numbers[other]
                break
            slot = (slot + 1) & (size - 1)
    return numbers, firsts[:count]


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
