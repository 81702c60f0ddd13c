"""The coordinator's handle on one Dask worker. All of it runs on the client's event loop."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Coroutine, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import psutil
from distributed import Client, Future, Nanny
from distributed.core import send_recv

from anqs_dist.cluster.actor import OPERATION, Host, Outcome
from anqs_dist.cluster.channel import Pieces, Status
from anqs_dist.cluster.parcel import Parcel
from anqs_dist.cluster.timeouts import Stopwatch, Timeouts
from anqs_dist.errors import RunError
from anqs_dist.parallel.pool import bind

_PIECE_BYTES = 2**23
_DIRECT_SECONDS = 5.0


class WorkerHandle:
    """One worker's actor, from its creation until it is dropped.

    Args:
        client: Of the worker's cluster.
        address: The worker's.
        pool_name: Is the same for all the actors of one pool.
        recipe: The packed factory of the worker's object.
        timeouts: How often to look at the worker.
        silence: Gives the seconds after which a silent worker is lost.
        count_bytes: Is told the size of each exchange.

    Attributes:
        answered: Whether the actor has answered, so that the object is being built or is there.
        ready: Whether the object is there.
        loss: Why the worker was dropped, to follow its address in a sentence; None while it is not.
        error: What the factory raised, if it did.
        calls_done: The kinds of call that the worker has finished at least once.
    """

    def __init__(
        self,
        client: Client,
        address: str,
        *,
        pool_name: str,
        recipe: Parcel,
        timeouts: Timeouts,
        silence: Callable[[], float],
        count_bytes: Callable[[int], None],
    ) -> None:
        self.address = address
        self.answered = self.ready = False
        self.loss: str | None = None
        self.error: Exception | None = None
        self.calls_done: set[str] = set()
        self._client = client
        self._timeouts = timeouts
        self._silence = silence
        self._count_bytes = count_bytes
        self._direct = False
        self._key = f"anqs-host-{uuid.uuid4().hex}"
        self._future: Future | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._hear(Status(False, 0.0, 0.0))
        self._start(self._join(pool_name, recipe))

    def call(self, request: Parcel, relay: Callable[[Pieces], Awaitable[Pieces | None]]) -> asyncio.Task[Any]:
        """Start a packed ``Call`` on the host. The task is cancelled if the worker is lost."""

        async def see_through() -> Any:
            outcome, result = await self._ask("call", request)
            while outcome is Outcome.RELAY:
                self._hear(Status(True, 0.0, self.estimate_status().seconds))
                outcome, result = await self._ask("resume", Parcel.pack(await relay(result)))
            return result

        return self._start(see_through())

    def abort(self) -> asyncio.Task[Any]:
        """Have the collectives of the worker's group fail."""
        return self._start(self._execute("abort"))

    def estimate_status(self) -> Status:
        """Return the last status that was heard, aged. A worker that is long silent is not taken to wait."""
        age = time.monotonic() - self._heard_at
        is_waiting, seconds, computed = self._status
        return Status(is_waiting and age < self._timeouts.silence, seconds + age, computed)

    def drop(self, loss: str) -> None:
        """End every exchange with the worker and have the scheduler free its actor."""
        self.loss = self.loss or loss
        for task in self._tasks:
            task.cancel()
        if self._future is not None:
            self._future.release()
            self._future = None

    def _hear(self, status: Status) -> None:
        self._status = status
        self._heard_at = time.monotonic()

    def _start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        task = asyncio.ensure_future(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def _join(self, pool_name: str, recipe: Parcel) -> None:
        try:
            await self._create_actor(pool_name)
            if self._client.direct_to_workers is not False:
                # Behind a firewall only the scheduler reaches the workers, and it must relay.
                with suppress(OSError):
                    await asyncio.wait_for(self._client.rpc(self.address).echo(), _DIRECT_SECONDS)
                    self._direct = True
            self._start(self._watch())
            await self._ask("call", Parcel.pack(bind(Host.reserve, [len(each) for each in recipe.buffers])))
            self.answered = True
            for pieces in _cut_pieces(recipe):
                await self._ask("call", Parcel.pack(bind(Host.receive, pieces)))
            await self._ask("call", Parcel.pack(bind(Host.build, recipe.header)))
            self.ready = True
        except Exception as error:
            self.error = error
            self.drop(f"could not start ({error})")

    async def _create_actor(self, pool_name: str) -> None:
        future = self._client.submit(Host, pool_name, actor=True, key=self._key, workers=[self.address])
        self._future = future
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

    async def _ask(self, function: str, request: Parcel) -> tuple[Outcome, Any]:
        self._hear(Status(False, 0.0, 0.0))
        parcel = Parcel.from_message(await self._execute(function, request.to_message()))
        self._count_bytes(request.nbytes + parcel.nbytes)
        outcome, result = parcel.unpack()
        if outcome is Outcome.OUT_OF_MEMORY:
            self.drop("ran out of memory")
            raise asyncio.CancelledError
        if outcome is Outcome.FAILED:
            raise result
        return outcome, result

    async def _execute(self, function: str, request: object = None) -> Any:
        message: dict[str, Any] = {
            "op": OPERATION,
            "key": self._key,
            "function": function,
            "request": request,
        }
        try:
            if not self._direct:
                return (await self._client.scheduler.proxy(worker=self.address, msg=message))[0]
            comm = await self._client.rpc.connect(self.address)
            comm.allow_offload = False  # Or Dask would measure each message, at a fifth of the call's cost.
            try:
                return (await send_recv(comm, **message))[0]
            finally:
                comm.allow_offload = True
                self._client.rpc.reuse(self.address, comm)
        except Exception:  # The host packs the object's errors, so any other is the worker's own.
            self.drop("died or lost its connection")
            raise asyncio.CancelledError from None

    async def _watch(self) -> None:
        """Ask a quiet worker for its status, and drop it once it neither answers nor computes."""
        tick = self._timeouts.tick
        while True:
            quiet = time.monotonic() - self._heard_at
            if quiet < self._timeouts.quiet:
                await asyncio.sleep(self._timeouts.quiet - quiet)
                continue
            answer, stopwatch = self._start(self._execute("report")), Stopwatch(tick)
            await stopwatch.wait([answer])
            nanny = None if answer.done() else self._start(self._follow_cpu(stopwatch))
            while not answer.done():
                await stopwatch.wait([answer])
                if stopwatch.seconds > self._silence() and not answer.done():
                    self.drop(f"gave no sign of life for {stopwatch.seconds:.0f} s")
                    return
            if nanny is not None:
                nanny.cancel()
            self._hear(Status(*answer.result()))

    async def _follow_cpu(self, stopwatch: Stopwatch) -> None:
        """Reset the stopwatch while the worker computes: a kernel that holds the GIL also silences it."""
        before = None
        with suppress(Exception):  # A worker without a nanny has only its answers to show.
            while True:
                used = await self._client.run(_read_cpu_seconds, workers=[self.address], nanny=True)
                if before is not None and used != before:
                    stopwatch.seconds = 0.0
                before = used
                await asyncio.sleep(self._timeouts.tick)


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
