"""The collectives, by which workers that run the same step exchange arrays.

All are built on an all-to-all and an all-gather of bytes, and sums are taken in the order of the ranks.
So every worker gets the same bits and takes the same branches, on CPUs as on GPUs.
"""

import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from anqs_dist.errors import RunError
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array, Share

# Up to this many bytes in all, sending an array whole to every worker beats a second round of messages.
_ONE_ROUND_BYTES = 1 << 20


class GroupBrokenError(RunError):
    """A collective failed, or the coordinator has called the step off."""


class Transport(Protocol):
    """Carries the bytes of a group's collectives."""

    def all_to_all(self, payload: Array, sent: list[int], received: list[int]) -> Array:
        """Send ``sent[k]`` bytes to rank k and return ``received[k]`` from it, each end to end in uint8.

        Raises:
            GroupBrokenError: If a peer is gone, or ``abort`` was called.
        """

    def all_gather(self, payload: Array) -> Array:
        """Return every rank's payload, end to end. They are small, and equally long."""

    def abort(self) -> None:
        """Make the present collective and all later ones fail. Another thread calls this."""


class Group:
    """One worker's view of all that share a step. Each must call the same collectives in the same order.

    Attributes:
        device: Where this worker's arrays live.
        rank, size: Its place, and the number of workers. A run without a cluster is a group of one.
        check: Called at each collective, even in a group of one. It raises to call the step off.
        bytes_sent: All that it has sent to the others.
    """

    def __init__(
        self,
        device: Device,
        rank: int = 0,
        size: int = 1,
        transport: Transport | None = None,
        check: Callable[[], None] = lambda: None,
    ) -> None:
        self.device = device
        self.rank = rank
        self.size = size
        self.check = check
        self.bytes_sent = 0
        self._transport = transport

    def exchange(self, rows: Array, sent: Sequence[int], received: Sequence[int]) -> Array:
        """All-to-all: send the next ``sent[k]`` rows to rank k, and return ``received[k]`` from each."""
        self.check()
        if self._transport is None:
            return rows
        row_bytes = rows.itemsize * math.prod(rows.shape[1:])
        out, back = ([row_bytes * int(count) for count in counts] for counts in (sent, received))
        self.bytes_sent += sum(out) - out[self.rank]
        arrived = self._transport.all_to_all(self._view_bytes(rows), out, back)
        return arrived.view(rows.dtype).reshape(int(sum(received)), *rows.shape[1:])

    def swap(self, table: Array) -> np.ndarray:
        """Send row k of a small table to rank k. Return, on the host, the row that came from each."""
        if self.size == 1:
            return self.gather(table)[0]
        ones = [1] * self.size
        return self.device.to_host(self.exchange(self.device.xp.asarray(table), ones, ones))

    def gather(self, array: Array) -> np.ndarray:
        """Return every worker's small array, stacked on the host. All must have the same shape."""
        if self.size == 1 and isinstance(array, np.ndarray):
            self.check()
            return array[None]
        return self.device.to_host(self._gather_on_device(array))

    def agree(self, array: np.ndarray, source: int = 0) -> np.ndarray:
        """Return one worker's small array; the others pass any of the same shape and type."""
        return self.gather(array)[source]

    def concatenate(self, rows: Array, counts: Sequence[int]) -> Array:
        """All-gather: return the rows of all workers, of which rank k has ``counts[k]``."""
        copies = self.device.xp.concatenate([rows] * self.size) if self.size > 1 else rows
        return self.exchange(copies, [len(rows)] * self.size, counts)

    def reduce_scatter(self, vector: Array, counts: Sequence[int]) -> Array:
        """Return this worker's piece of the sum of a vector, of which rank k gets the next ``counts[k]``."""
        own = counts[self.rank]
        pieces = self.exchange(vector, counts, [own] * self.size)
        return pieces.reshape(self.size, own).sum(axis=0, dtype=vector.dtype) if self.size > 1 else pieces

    def add(self, array: Array) -> np.ndarray:
        """All-reduce: return the sum over the workers of an array or a number, on the host."""
        if self.size == 1 and isinstance(array, int | float | np.ndarray):
            self.check()
            return np.asarray(array)
        return self.device.to_host(self.add_on_device(array))

    def add_on_device(self, array: Array) -> Array:
        """Return the same sum where the host need not wait for it."""
        array = self.device.xp.asarray(array)
        if self.size == 1:
            self.check()
            return array
        if array.nbytes * self.size <= _ONE_ROUND_BYTES:
            return self._gather_on_device(array).sum(axis=0)
        counts = [len(range(array.size)[share.slice_of(array.size)]) for share in Share().split(self.size)]
        return self.concatenate(self.reduce_scatter(array.reshape(-1), counts), counts).reshape(array.shape)

    def _gather_on_device(self, array: Array) -> Array:
        self.check()
        rows = self.device.xp.asarray(array)[None]
        if self._transport is None:
            return rows
        self.bytes_sent += (self.size - 1) * rows.nbytes
        arrived = self._transport.all_gather(self._view_bytes(rows))
        return arrived.view(rows.dtype).reshape(self.size, *rows.shape[1:])

    def _view_bytes(self, array: Array) -> Array:
        return self.device.xp.ascontiguousarray(array).reshape(-1).view(np.uint8)
