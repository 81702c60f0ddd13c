"""The coordinator's connection to one Dask worker."""

import asyncio
import time
import uuid
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import suppress
from typing import Any, NoReturn

import psutil
from distributed import Client, Future, Nanny
from distributed.core import send_recv

from anqs_dist.cluster.runtime.actor import OPERATION, Host, Outcome
from anqs_dist.cluster.runtime.channel import Pieces, Status
from anqs_dist.cluster.runtime.gpu_claims import GpuClaims
from anqs_dist.cluster.runtime.parcel import Parcel
from anqs_dist.cluster.runtime.timeouts import Stopwatch, Timeouts
from anqs_dist.errors import RunError
from anqs_dist.parallel.pool import bind

# The coordinator's line to the actor on one Dask worker.
#
# Dask's public ways to call a worker will not do. A call on a ``distributed.Actor`` cannot be cancelled and
# retries for as long as the scheduler lists the worker, and ``Client.run`` passes every reply through the
# scheduler. So this file and ``actor.py`` use Dask's own connections and handlers, which are not public.

# A worker that does not answer the coordinator in so many seconds is reached through the scheduler.
_DIRECT_SECONDS = 5.0


class ActorLink:
    """Creates a ``Host`` on the worker at ``address``, and sends it messages, on the client's event loop."""

    def __init__(self, client: Client, address: str) -> None:
        self._client = client
        self._address = address
        self._key = f"anqs-host-{uuid.uuid4().hex}"
        self._future: Future | None = None
        self._is_direct = False

    async def open(self, pool_name: str) -> bool:
        """Create the actor, and tell whether that worked. It does not if the worker has left the cluster."""
        future = self._client.submit(Host, pool_name, actor=True, key=self._key, workers=[self._address])
        self._future = future
        while not future.done():
            await asyncio.sleep(0.01)
        if future.status == "error":
            error = await future.exception()
            if isinstance(error, ImportError) or isinstance(error.__cause__, ImportError):
                raise RunError(
                    f"{self._address} or its scheduler cannot import anqs-dist ({error.__cause__ or error}); "
                    "install the same version on every node"
                )
        if future.status != "finished":
            return False
        if self._client.direct_to_workers is not False:
            # Behind a firewall only the scheduler reaches the workers, and it must relay.
            with suppress(OSError):
                await asyncio.wait_for(self._client.rpc(self._address).echo(), _DIRECT_SECONDS)
                self._is_direct = True
        return True

    async def send(self, function: str, request: object) -> Any:
        """Await the ``Host``'s coroutine of this name. ``request`` is a parcel's message, or None."""
        message: dict[str, Any] = {
            "op": OPERATION,
            "key": self._key,
            "function": function,
            "request": request,
        }
        if not self._is_direct:
            return (await self._client.scheduler.proxy(worker=self._address, msg=message))[0]
        comm = await self._client.rpc.connect(self._address)
        comm.allow_offload = False  # Or Dask would measure each message, at a fifth of the call's cost.
        try:
            return (await send_recv(comm, **message))[0]
        finally:
            comm.allow_offload = True
            self._client.rpc.reuse(self._address, comm)

    def release(self) -> None:
        """Have the scheduler free the actor."""
        if self._future is not None:
            self._future.release()
            self._future = None


# The coordinator's handle on one Dask worker. All of it runs on the client's event loop.


class WorkerHandle:
    """One worker's actor, from its creation until it is dropped.

    Args:
        client, address: The cluster, and the worker's address in it.
        pool_name: Names the run, whose calls have a thread of their own on the worker.
        recipe: The packed factory of the worker's object.
        claims: Grants the worker a GPU, and is told if that fails; None for work on CPUs.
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
        claims: GpuClaims | None,
        timeouts: Timeouts,
        silence: Callable[[], float],
        count_bytes: Callable[[int], None],
    ) -> None:
        self.address = address
        self.answered = False
        self.ready = False
        self.loss: str | None = None
        self.error: Exception | None = None
        self.calls_done: set[str] = set()
        self._client = client
        self._claims = claims
        self._timeouts = timeouts
        self._silence = silence
        self._count_bytes = count_bytes
        self._link = ActorLink(client, address)
        self._tasks: set[asyncio.Task[Any]] = set()
        self._hear(Status(False, 0.0, 0.0))
        self._start(self._join(pool_name, recipe))

    def call(self, request: Parcel, relay: Callable[[Pieces], Awaitable[Pieces | None]]) -> asyncio.Task[Any]:
        """Start a packed ``Call`` on the worker. The task is cancelled if the worker is lost.

        ``relay`` takes what the worker sends in a relayed collective, and returns what the others sent it.
        """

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
        self._link.release()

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
            if not await self._link.open(pool_name):
                self._give_up("left the cluster")
            self._start(self._watch())
            await self._ask("call", Parcel.pack(bind(Host.reserve, [len(each) for each in recipe.buffers])))
            self.answered = True
            if self._claims is not None:
                await self._claim_gpu(self._claims)
            for pieces in recipe.cut_buffers():
                await self._ask("call", Parcel.pack(bind(Host.receive, pieces)))
            await self._ask("call", Parcel.pack(bind(Host.build, recipe.header)))
            self.ready = True
        except Exception as error:
            self.error = error
            self.drop(f"could not start ({error})")

    async def _claim_gpu(self, claims: GpuClaims) -> None:
        _, offer = await self._ask("call", Parcel.pack(bind(Host.offer_gpus)))
        if (gpu := claims.grant(self.address, offer)) is None:
            self._give_up(claims.left_out[self.address])
        await self._ask("call", Parcel.pack(bind(Host.take_gpu, gpu)))

    def _give_up(self, loss: str) -> NoReturn:
        self.drop(loss)
        raise asyncio.CancelledError from None

    async def _ask(self, function: str, request: Parcel) -> tuple[Outcome, Any]:
        self._hear(Status(False, 0.0, 0.0))
        parcel = Parcel.from_message(await self._execute(function, request.to_message()))
        self._count_bytes(request.nbytes + parcel.nbytes)
        outcome, result = parcel.unpack()
        if outcome is Outcome.OUT_OF_MEMORY:
            self._give_up("ran out of memory")
        if outcome is Outcome.GPU_ERROR:
            self._give_up((self._claims or GpuClaims()).retire(self.address, result))
        if outcome is Outcome.FAILED:
            raise result
        return outcome, result

    async def _execute(self, function: str, request: object = None) -> Any:
        try:
            return await self._link.send(function, request)
        except Exception:  # The host packs the object's errors, so any other is the worker's own.
            self._give_up("died or lost its connection")

    async def _watch(self) -> None:
        """Ask a quiet worker for its status, and drop it once it neither answers nor computes."""
        tick = self._timeouts.tick
        while True:
            quiet = time.monotonic() - self._heard_at
            if quiet < self._timeouts.quiet:
                await asyncio.sleep(self._timeouts.quiet - quiet)
                continue
            answer = self._start(self._execute("report"))
            stopwatch = Stopwatch(tick)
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
