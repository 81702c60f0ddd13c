"""The matrix of S^2 among determinants on the CPU: the compiled twin of `SpinSearch`."""

from collections.abc import Iterator
from math import sqrt
from types import ModuleType

import numpy as np

from anqs_dist.kernels.compile.jit import compile_kernel, count_bits
from anqs_dist.kernels.cpu.packed import ONE, mix_word, number_rows, sort_by_number
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.rows import GOLDEN, SPIN_UP
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.kernels.spin_flip import Images


class CpuSpinSearch(SpinSearch):
    """Groups determinants by their spatial configuration in a hash table."""

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        return _compute_diagonal(determinants)

    def find_owners(self, determinants: np.ndarray, parts: int) -> np.ndarray:
        return _find_owners(determinants, parts)

    def pairs(self, index: np.ndarray, share: Share) -> Iterator[Pairs]:
        own = np.flatnonzero(_find_owners(index, share.parts) == share.part)
        words = index.take(own, axis=0)
        numbers, firsts = number_rows((words & SPIN_UP) + (words >> ONE & SPIN_UP))
        yield Pairs(*_find_swaps(words, own, *sort_by_number(numbers, len(firsts))))


@compile_kernel
def _compute_diagonal(determinants: np.ndarray) -> np.ndarray:
    """Return <x|S^2|x> = S_z^2 + (unpaired electrons) / 2, from S^2 = S_z^2 + (S+ S- + S- S+) / 2."""
    diagonal = np.empty(len(determinants))
    for row in range(len(determinants)):
        unpaired_up = unpaired_down = 0
        for column in range(determinants.shape[1]):
            up, down = determinants[row, column] & SPIN_UP, determinants[row, column] >> ONE & SPIN_UP
            unpaired_up += count_bits(up & ~down)
            unpaired_down += count_bits(down & ~up)
        diagonal[row] = 0.25 * (unpaired_up - unpaired_down) ** 2 + 0.5 * (unpaired_up + unpaired_down)
    return diagonal


@compile_kernel
def _find_owners(determinants: np.ndarray, parts: int) -> np.ndarray:
    owners = np.zeros(len(determinants), np.int64)
    for row in range(len(determinants) if parts > 1 else 0):
        key = GOLDEN
        for column in range(determinants.shape[1]):
            word = determinants[row, column]
            key = mix_word(key ^ ((word & SPIN_UP) + (word >> ONE & SPIN_UP)))
        owners[row] = (key >> np.uint64(32)) * np.uint64(parts) >> np.uint64(32)
    return owners


@compile_kernel
def _find_swaps(
    determinants: np.ndarray, positions: np.ndarray, starts: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pair the determinants of each spatial configuration that differ by a swap of two opposite spins.

    One has gained a spin-up electron and lost another. With interleaved qubits the element is +1.
    """
    most = 0
    for row in range(len(determinants)):
        unpaired = 0
        for column in range(determinants.shape[1]):
            unpaired += count_bits((determinants[row, column] ^ determinants[row, column] >> ONE) & SPIN_UP)
        most += unpaired * unpaired // 4
    rows, cols, count = np.empty(most // 2 + 1, np.int32), np.empty(most // 2 + 1, np.int32), 0
    for group in range(len(starts) - 1):
        for second in range(starts[group] + 1, starts[group + 1]):
            for first in range(starts[group], second):
                gained = lost = 0
                for column in range(determinants.shape[1]):
                    bra, ket = determinants[order[first], column], determinants[order[second], column]
                    gained += count_bits(bra & ~ket & SPIN_UP)
                    lost += count_bits(ket & ~bra & SPIN_UP)
                rows[count], cols[count] = positions[order[first]], positions[order[second]]
                count += (gained == 1) & (lost == 1)
    return rows[:count], cols[:count], np.ones(count)


# Compiled twins for ``kernels/spin_flip.py``. They overwrite their arguments, which are still in cache.


def fold_terms(terms: Terms, xp: ModuleType) -> Terms:
    """Do as ``spin_flip.fold_terms``."""
    _fold_terms(*terms)
    return terms


def fold_pairs(pairs: Pairs, images: Images) -> Pairs:
    """Do as ``spin_flip.fold_pairs``."""
    _fold_pairs(pairs.rows.view(np.uint32), pairs.cols.view(np.uint32), pairs.values, *images[1:])
    return pairs


@compile_kernel
def _fold_terms(determinants: np.ndarray, values: np.ndarray) -> None:
    """Map each determinant to the larger of itself and its spin-flipped image, and scale its value.

    A value takes (-1)^(unpaired spin-up electrons) if the spins are flipped, and sqrt(2) for a closed shell.
    Which image is the larger cannot be predicted, so nothing here branches on it.
    """
    for row in range(len(values)):
        is_smaller = is_open = unpaired_up = 0
        for column in range(determinants.shape[1]):
            up, down = determinants[row, column] & SPIN_UP, determinants[row, column] >> ONE & SPIN_UP
            is_smaller = (is_smaller & (up == down)) | (down < up)
            is_open |= up != down
            unpaired_up += count_bits(up & ~down)
        for column in range(determinants.shape[1]):
            word = determinants[row, column]
            unpaired = (word ^ word >> ONE) & SPIN_UP
            determinants[row, column] = word ^ unpaired * np.uint64(3 * is_smaller)
        values[row] *= 1 - 2 * (unpaired_up & is_smaller) if is_open else sqrt(2)


@compile_kernel
def _fold_pairs(
    rows: np.ndarray, cols: np.ndarray, values: np.ndarray, folded_rows: np.ndarray, factors: np.ndarray
) -> None:
    for pair in range(len(values)):
        row, col = rows[pair], cols[pair]
        rows[pair], cols[pair] = folded_rows[row], folded_rows[col]
        values[pair] *= factors[row] * factors[col]
