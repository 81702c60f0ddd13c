"""A worker's collectives as the coordinator sees them: watched, called off, and if need be relayed."""

import asyncio
import queue
import time
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.parallel.group import GroupBrokenError, Transport

Pieces = list[np.ndarray]
"""The bytes that one worker sends to each rank, or gets from each."""


class Status(NamedTuple):
    """Where a worker stands in a step.

    Attributes:
        is_waiting: Whether it is in a collective.
        seconds: Since it entered or left one.
        computed: How long it computed before the last one.
    """

    is_waiting: bool
    seconds: float
    computed: float


class Channel:
    """A ``Transport`` that wraps another and keeps a ``Status``. A group of one has only its ``check``."""

    def __init__(self, transport: Transport | None = None) -> None:
        self._transport = transport
        self._is_aborted = self._is_waiting = False
        self._computed = 0.0
        self._since = time.monotonic()

    def get_status(self) -> Status:
        """Return where the worker stands. Another thread calls this."""
        return Status(self._is_waiting, time.monotonic() - self._since, self._computed)

    def mark_progress(self) -> None:
        """Note that a stretch of computing has ended, or that a call begins."""
        before, self._since = self._since, time.monotonic()
        self._computed = self._since - before

    def check(self) -> None:
        """Raise if the step was called off."""
        self.mark_progress()
        if self._is_aborted:
            raise GroupBrokenError("the step was called off")

    def all_to_all(self, payload: Array, sent: list[int], received: list[int]) -> Array:
        return self._wait(lambda transport: transport.all_to_all(payload, sent, received))

    def all_gather(self, payload: Array) -> Array:
        return self._wait(lambda transport: transport.all_gather(payload))

    def abort(self) -> None:
        self._is_aborted = True
        if self._transport is not None:
            self._transport.abort()

    def _wait(self, collective: Callable[[Transport], Array]) -> Array:
        self._is_waiting = True
        try:
            return collective(cast(Transport, self._transport))
        finally:
            self._since = time.monotonic()
            self._is_waiting = False


class RelayTransport:
    """The worker's end of a ``Relay``.

    Args:
        device: Where the arrays live.
        rank, size: This worker's place, and the number of workers. Its piece for itself stays here.
        post: Hands pieces to the coordinator.
        inbox: Where the coordinator's answer turns up; None if it has called the step off.
    """

    def __init__(
        self,
        device: Device,
        rank: int,
        size: int,
        post: Callable[[Pieces], object],
        inbox: "queue.SimpleQueue[Pieces | None]",
    ) -> None:
        self._device = device
        self._rank = rank
        self._size = size
        self._post = post
        self._inbox = inbox

    def all_to_all(self, payload: Array, sent: list[int], received: list[int]) -> Array:
        return self._exchange(np.split(self._device.to_host(payload), np.cumsum(sent[:-1])))

    def all_gather(self, payload: Array) -> Array:
        return self._exchange([self._device.to_host(payload)] * self._size)

    def abort(self) -> None:
        self._inbox.put(None)

    def _exchange(self, pieces: Pieces) -> Array:
        own, pieces[self._rank] = pieces[self._rank], np.zeros(0, np.uint8)
        self._post(pieces)
        if (arrived := self._inbox.get()) is None:
            raise GroupBrokenError("the step was called off")
        arrived[self._rank] = own
        return self._device.xp.asarray(np.concatenate(arrived))


class Relay:
    """The coordinator's end of the collectives of one call. They travel on Dask's links, under its TLS."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._posted: dict[int, tuple[Pieces, asyncio.Future[Pieces | None]]] = {}
        self._is_closed = False

    async def exchange(self, rank: int, pieces: Pieces) -> Pieces | None:
        """Wait for every worker's pieces, and return those for this one; None if the step was called off."""
        if self._is_closed:
            return None
        answer = asyncio.get_running_loop().create_future()
        self._posted[rank] = (pieces, answer)
        if len(self._posted) == self._size:
            self._answer(lambda rank: [self._posted[source][0][rank] for source in range(self._size)])
        return await answer

    def close(self) -> None:
        """Call the step off."""
        self._is_closed = True
        self._answer(lambda rank: None)

    def _answer(self, make: Callable[[int], Pieces | None]) -> None:
        for rank, (_, answer) in self._posted.items():
            if not answer.done():  # That of a lost worker is cancelled.
                answer.set_result(make(rank))
        self._posted = {}
