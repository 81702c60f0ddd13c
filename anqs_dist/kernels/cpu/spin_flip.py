"""Compiled twins for ``kernels/spin_flip.py``. They overwrite their arguments, which are still in cache."""

from math import sqrt
from types import ModuleType

import numpy as np

from anqs_dist.kernels.cpu.packed import ONE
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.jit import compile_kernel, count_bits
from anqs_dist.kernels.pairs import Pairs
from anqs_dist.kernels.rows import SPIN_UP
from anqs_dist.kernels.spin_flip import Images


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
