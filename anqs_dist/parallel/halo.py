"""Sending each determinant of a sharded batch to the workers whose tasks need it, and no others.

The rows that a worker needs are its *halo*, as in a distributed sparse product. ``kernels/partition.py``
describes the tasks.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.partition import Partition, count_slots
from anqs_dist.kernels.rows import sum_by_position
from anqs_dist.parallel.group import Group

# Threads all see the whole batch, so a sample of it is enough to balance them.
_THREADS_STRIDE = 8


class _HasTasks(Protocol):
    def list_slots(self, determinants: Array, n_slots: int) -> Any: ...


class Routes(NamedTuple):
    """A balanced partition, if the search has tasks, and who needs each row: shape ``(n, workers)``."""

    partition: Partition | None
    marks: Array


def plan_routes(group: Group, search: _HasTasks, determinants: Array, parts: int) -> Routes:
    """Agree on a partition of a search's tasks, and find which workers need each determinant.

    Args:
        group: The workers.
        search: Lists each determinant's tasks.
        determinants: This worker's rows of the batch, shape ``(n, words)``.
        parts: The number of all workers' threads that share the work.
    """
    xp, n_slots = group.device.xp, count_slots(parts)
    stride = _THREADS_STRIDE if group.size == 1 else 1
    slots = search.list_slots(determinants[::stride], n_slots) if parts > 1 else None
    if slots is None:
        return Routes(None, xp.ones((len(determinants), group.size), dtype=bool) if group.size > 1 else None)
    own = (
        xp.bincount(slots.ravel() + n_slots, minlength=2 * n_slots)[n_slots:]
        if slots.size
        else xp.zeros(n_slots)
    )
    partition = Partition.balance(group.add(stride * own.astype(np.int32)), parts)
    return Routes(partition, partition.mark_receivers(slots, group.size, xp) if group.size > 1 else None)


class Halo:
    """Carries vectors from the workers that own their rows to those that need them, and sums back.

    Args:
        group: The workers.
        marks: Those of ``Routes``. A group of one ignores them.
    """

    def __init__(self, group: Group, marks: Array) -> None:
        self._group = group
        if group.size > 1:
            xp = group.device.xp
            self._length = len(marks)
            places = xp.flatnonzero(xp.ascontiguousarray(marks.T))
            bounds = xp.searchsorted(places, xp.arange(group.size + 1) * len(marks))
            self._sent = np.diff(group.device.to_host(bounds)).tolist()
            self._rows = places % max(1, len(marks))
            self._received = group.swap(np.array(self._sent)).tolist()

    def spread(self, own: Array) -> Array:
        """From this worker's own rows of an array to the rows that it needs."""
        if self._group.size == 1:
            return own
        return self._group.exchange(own.take(self._rows, axis=0), self._sent, self._received)

    def collect(self, needed: Array) -> Array:
        """From this worker's additions to the rows that it needs, to the sums for its own rows."""
        if self._group.size == 1:
            return needed
        additions = self._group.exchange(needed, self._received, self._sent)
        return sum_by_position(additions, self._rows, self._length, self._group.device.xp)
