"""The coordinator's link to one Dask worker. All of it runs on the client's event loop."""

import asyncio
import uuid
from collections.abc import Callable, Coroutine, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
from distributed import Client, Future, Nanny
from distributed.protocol import Serialized, serialize

from anqs_dist.cluster.actor import Host, Parcel
from anqs_dist.cluster.timeouts import Stopwatch
from anqs_dist.errors import RunError

_PIECE_BYTES = 2**23
_DIRECT_SECONDS = 5.0


class Member:
    """One worker's actor, from its creation until it is dropped.

    Attributes:
        address: The worker's address.
        answered: Whether the actor has answered, so that the object is being built or is there.
        ready: Whether the object is there.
        loss: Why the worker was dropped, to follow its address in a sentence; None while it is not.
        error: What the factory raised, if it did.
        methods_run: The methods that the object has finished at least once.
    """

    def __init__(
        self,
        client: Client,
        address: str,
        recipe: Parcel,
        *,
        tick: float,
        silence: Callable[[], float],
        count_bytes: Callable[[int], None],
    ) -> None:
        self.address = address
        self.answered = self.ready = False
        self.loss: str | None = None
        self.error: Exception | None = None
        self.methods_run: set[str] = set()
        self._client = client
        self._count_bytes = count_bytes
        self._direct = False
        self._key = f"anqs-host-{uuid.uuid4().hex}"
        self._future: Future | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._start(self._join(recipe, tick, silence))

    def call(self, request: Parcel) -> asyncio.Task[Any]:
        """Start a call of the object. The task is cancelled if the worker is lost."""
        return self._start(self._ask("call", request))

    def drop(self, loss: str) -> None:
        """End every exchange with the worker and have the scheduler free its actor."""
        self.loss = self.loss or loss
        for task in self._tasks:
            task.cancel()
        if self._future is not None:
            self._future.release()
            self._future = None

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _join(self, recipe: Parcel, tick: float, silence: Callable[[], float]) -> None:
        try:
            await self._create_actor()
            if self._client.direct_to_workers is not False:
                # Behind a firewall only the scheduler reaches the workers, and it must relay.
                with suppress(OSError):
                    await asyncio.wait_for(self._client.rpc(self.address).echo(), _DIRECT_SECONDS)
                    self._direct = True
            self._start(self._watch(tick, silence))
            await self._ask("reserve", Parcel.pack([len(buffer) for buffer in recipe.buffers]))
            self.answered = True
            for pieces in _cut_pieces(recipe):
                await self._ask("receive", Parcel.pack(pieces))
            await self._ask("build", Parcel.pack(recipe.header))
            self.ready = True
        except Exception as error:
            self.error = error
            self.drop(f"could not start ({error})")

    async def _create_actor(self) -> None:
        future = self._future = self._client.submit(Host, actor=True, key=self._key, workers=[self.address])
        while not future.done():
            await asyncio.sleep(0.01)
        if future.status == "error":
            error = await future.exception()
            if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
                raise RunError(
                    f"{self.address} or its scheduler cannot import anqs-dist ({error.__cause__ or error}); "
                    "install the same version on every node"
                )
        if future.status != "finished":
            self.drop("left the cluster")
            raise asyncio.CancelledError

    async def _ask(self, function: str, request: Parcel) -> Any:
        # This is the message that distributed.Actor sends. That class routes it through the scheduler
        # unless the user's client says otherwise, and its calls cannot be cancelled.
        frames = Serialized(*serialize(request, serializers=["pickle"]))  # Thus never tried for compression.
        try:
            reply = await self._send("actor_execute", actor=self._key, function=function, args=[frames])
            parcel = reply["result"]
        except Exception:  # The host packs the object's errors, so any other is the worker's own.
            self.drop("died or lost its connection")
            raise asyncio.CancelledError from None
        self._count_bytes(request.nbytes + parcel.nbytes)
        outcome, result = parcel.unpack()
        if outcome == "out of memory":
            self.drop("ran out of memory")
            raise asyncio.CancelledError
        if outcome == "failed":
            raise result
        return result

    async def _send(self, operation: str, **message: Any) -> Any:
        if self._direct:
            return await getattr(self._client.rpc(self.address), operation)(**message)
        return await self._client.scheduler.proxy(worker=self.address, msg={"op": operation, **message})

    async def _watch(self, tick: float, silence: Callable[[], float]) -> None:
        """Drop the worker once it neither answers nor computes."""
        while True:
            await asyncio.sleep(2 * tick)
            answer, stopwatch = self._start(self._ping()), Stopwatch(tick)
            await stopwatch.wait([answer])
            if answer.done():
                continue
            nanny = self._start(self._follow_cpu(stopwatch, tick))
            while not answer.done():
                await stopwatch.wait([answer])
                if stopwatch.seconds > silence() and not answer.done():
                    self.drop(f"gave no sign of life for {stopwatch.seconds:.0f} s")
                    return
            nanny.cancel()

    async def _ping(self) -> None:
        try:
            await self._send("echo")
        except Exception:
            self.drop("died or lost its connection")

    async def _follow_cpu(self, stopwatch: Stopwatch, tick: float) -> None:
        """Reset the stopwatch while the worker computes: a kernel that holds the GIL also silences it."""
        before = None
        with suppress(Exception):  # A worker without a nanny has only its answers to show.
            while True:
                used = await self._client.run(_read_cpu_seconds, workers=[self.address], nanny=True)
                if before is not None and used != before:
                    stopwatch.seconds = 0.0
                before = used
                await asyncio.sleep(tick)


def _read_cpu_seconds(dask_worker: Nanny) -> float:
    times = psutil.Process(dask_worker.pid).cpu_times()
    return times.user + times.system


def _cut_pieces(recipe: Parcel) -> Iterator[list[tuple[int, int, np.ndarray]]]:
    """Yield the recipe's arrays as (index, offset, bytes), a bounded amount at a time."""
    pieces, size = [], 0
    for index, buffer in enumerate(recipe.buffers):
        for offset in range(0, len(buffer), _PIECE_BYTES):
            pieces.append((index, offset, buffer[offset : offset + _PIECE_BYTES]))
            size += len(pieces[-1][2])
            if size >= _PIECE_BYTES:
                yield pieces
                pieces, size = [], 0
    if pieces:
        yield pieces
