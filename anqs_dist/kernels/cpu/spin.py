"""The pairs of the total spin's matrix on the CPU: the compiled twin of ``SpinSearch``."""

from collections.abc import Iterator

import numpy as np

from anqs_dist.kernels.cpu.packed import ONE, number_rows, sort_by_number
from anqs_dist.kernels.jit import compile_kernel, count_bits
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.spin import SPIN_UP


class CpuSpinSearch:
    """A ``PairSearch`` for S^2, which groups determinants by their spatial configuration."""

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        return _compute_diagonal(determinants)

    def index(self, determinants: np.ndarray) -> tuple[np.ndarray, ...]:
        return determinants, *_group(determinants)

    def pairs(self, index: tuple[np.ndarray, ...], share: Share) -> Iterator[Pairs]:
        yield Pairs(*_find_swaps(*index, *share))


@compile_kernel
def _compute_diagonal(determinants: np.ndarray) -> np.ndarray:
    diagonal = np.empty(len(determinants))
    for row in range(len(determinants)):
        lone_up = lone_down = 0
        for column in range(determinants.shape[1]):
            up, down = determinants[row, column] & SPIN_UP, determinants[row, column] >> ONE & SPIN_UP
            lone_up, lone_down = lone_up + count_bits(up & ~down), lone_down + count_bits(down & ~up)
        diagonal[row] = 0.25 * (lone_up - lone_down) ** 2 + 0.5 * (lone_up + lone_down)
    return diagonal


def _group(determinants: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    numbers, firsts = number_rows((determinants & SPIN_UP) + (determinants >> ONE & SPIN_UP))
    return sort_by_number(numbers, len(firsts))


@compile_kernel
def _find_swaps(
    determinants: np.ndarray, starts: np.ndarray, order: np.ndarray, part: int, parts: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Within a configuration, a swap is one spin-up electron gained and one lost."""
    most = 0
    for row in range(len(determinants)):
        lone = 0
        for column in range(determinants.shape[1]):
            lone += count_bits((determinants[row, column] ^ determinants[row, column] >> ONE) & SPIN_UP)
        most += lone * lone // 4
    rows, cols, count = np.empty(most // 2 + 1, np.int32), np.empty(most // 2 + 1, np.int32), 0
    for group in range(part, len(starts) - 1, parts):
        for second in range(starts[group] + 1, starts[group + 1]):
            for first in range(starts[group], second):
                gained = lost = 0
                for column in range(determinants.shape[1]):
                    bra, ket = determinants[order[first], column], determinants[order[second], column]
                    gained, lost = (
                        gained + count_bits(bra & ~ket & SPIN_UP),
                        lost + count_bits(ket & ~bra & SPIN_UP),
                    )
                rows[count], cols[count] = order[first], order[second]
                count += (gained == 1) & (lost == 1)
    return rows[:count], cols[:count], np.ones(count)
