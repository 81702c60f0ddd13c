"""The lowest of some scores that are spread over the workers, found without gathering them.

Each worker sorts its own, and tells the others only a few evenly spaced ones. From these all can tell a
narrow window, in each worker's list, that holds the cut. Once the windows are short they are told whole. That
takes two or three rounds whatever the distribution, where a histogram would need its range first.
"""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import hash_rows
from anqs_dist.parallel.group import Group

# How many scores each worker tells in a round.
_BLOCKS = 256


class Selection(NamedTuple):
    """The lowest scores of all workers. Among equal ones, the lower rank and then the earlier position win.

    Attributes:
        positions: Of those that this worker holds, in rising order.
        last: The highest score that was chosen on any worker; infinite if all were chosen and are too few.
        total: The number of all scores.
    """

    positions: Array
    last: float
    total: int


def select_lowest(group: Group, scores: Array, count: int) -> Selection:
    """Choose ``count`` of the workers' float64 scores, at least one, or all if there are fewer."""
    xp = group.device.xp
    if group.size == 1 and group.device.select(numba=False, cuda=True):
        # A GPU partitions by sorting anyway, and the host then need not wait to learn a length.
        order = xp.argsort(scores, kind="stable")[:count]
        last = float(scores.take(order[-1:])[0]) if count <= len(scores) else np.inf
        return Selection(xp.sort(order), last, len(scores))
    if group.size == 1:
        own, total = min(count, len(scores)), len(scores)
        last = float(xp.partition(scores, count - 1)[count - 1]) if count <= total else np.inf
    else:
        own, last, total = _find_cut(group, xp.sort(scores), count)
    chosen = scores <= last
    positions = xp.flatnonzero(chosen)
    if surplus := len(positions) - own:
        chosen[xp.flatnonzero(scores == last)[-surplus:]] = False
        positions = xp.flatnonzero(chosen)
    return Selection(positions, last, total)


def break_ties(values: Array, determinants: Array, xp: Array) -> Array:
    """Return scores that keep six digits of the values, and order the rest by a hash of the determinant.

    Symmetric determinants have equal values but for rounding, which depends on the number of workers.
    """
    leading = xp.ascontiguousarray(values).view(np.uint64) & np.uint64(0xFFFFFFFF00000000)
    return (leading | hash_rows(determinants, xp)).view(np.float64)


def _find_cut(group: Group, ordered: Array, count: int) -> tuple[int, float, int]:
    """Return how many of this worker's sorted scores are chosen, the last of all, and the number of all."""
    xp = group.device.xp
    start, length, total = 0, len(ordered), None
    while True:
        # The window is cut into blocks, each of which is represented by its highest score.
        ends = np.minimum(-(-length // _BLOCKS) * np.arange(1, _BLOCKS + 1), length)
        own_tops = ordered[xp.asarray(start + ends - 1)] if length else xp.zeros(_BLOCKS)
        table = group.gather(xp.concatenate([own_tops, xp.full(1, float(length))]))
        tops, lengths = table[:, :-1], table[:, -1].astype(np.int64)
        if total is None:
            total = int(lengths.sum())
            if total < count:
                return length, np.inf, total
        strides = -(-lengths // _BLOCKS)
        sizes = np.clip(lengths[:, None] - strides[:, None] * np.arange(_BLOCKS), 0, strides[:, None])
        order = np.argsort(tops, axis=None, kind="stable")
        # So many scores are no higher than a block's top, and at most ``slack`` more.
        at_least = np.cumsum(sizes.ravel()[order])
        slack = int(np.maximum(strides - 1, 0).sum())
        reached = int(np.searchsorted(at_least, count))
        own_sizes = np.where(order // _BLOCKS == group.rank, sizes.ravel()[order], 0)
        up_to_cut = int(own_sizes[: reached + 1].sum())
        if not slack:
            return start + up_to_cut, float(tops.ravel()[order[reached]]), total
        n_certain = int(np.searchsorted(at_least, count - slack))
        certain = int(own_sizes[:n_certain].sum())
        count -= int(at_least[n_certain - 1]) if n_certain else 0
        start += certain
        length = min(length, up_to_cut + int(strides[group.rank]) - 1) - certain if length else 0
