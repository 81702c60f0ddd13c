"""Which of a Dask cluster's workers a pool has. All of it runs on the client's event loop."""

import asyncio
import logging
import time
import uuid
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from distributed import Client

from anqs_dist.cluster.launch.job_monitor import JobMonitor
from anqs_dist.cluster.launch.waiting import WAIT_ADVICE
from anqs_dist.cluster.runtime.gpu_claims import GpuClaims
from anqs_dist.cluster.runtime.handle import WorkerHandle
from anqs_dist.cluster.runtime.parcel import Parcel
from anqs_dist.cluster.runtime.timeouts import Timeouts
from anqs_dist.errors import RunError
from anqs_dist.parallel.pool import StoppedError

logger = logging.getLogger(__name__)

# A run that has been told to stop waits only so many seconds for a silent worker.
_STOPPING_SILENCE = 3.0


class WorkerRegistry:
    """Follows the scheduler's list of workers in the background, and builds an object on each newcomer.

    The arguments are those of ``DaskPool``, whose factory is packed in ``recipe``.

    Attributes:
        bytes_moved: The size of all messages to and from the actors so far.
        threads: By address, those that Dask gave each worker that may be used.
        last_loss: What became of the last worker that was dropped.
    """

    def __init__(
        self,
        client: Client,
        recipe: Parcel,
        timeouts: Timeouts,
        should_stop: Callable[[], bool],
        addresses: frozenset[str] | None,
        claims: GpuClaims | None,
        jobs: JobMonitor | None,
    ) -> None:
        self.bytes_moved = 0
        self.threads: dict[str, int] = {}
        self.last_loss = ""
        self._client = client
        self._name = uuid.uuid4().hex
        self._recipe = recipe
        self._timeouts = timeouts
        self._should_stop = should_stop
        self._allowed = addresses
        self._claims = claims
        self._jobs = jobs
        self._handles: dict[str, WorkerHandle] = {}
        self._strikes: Counter[str] = Counter()
        self._dropped_at: dict[str, float] = {}
        self._errors: dict[str, Exception] = {}
        self._follower: asyncio.Task[None] | None = None

    def find_leniency(self, address: str) -> int:
        """Return the factor on a worker's limits, which grows so that no wrong guess is made for ever."""
        return 2 ** self._strikes[address]

    def list_ready(self) -> list[WorkerHandle]:
        """Return the workers that are ready and not lost. Any thread may call this."""
        return [handle for handle in list(self._handles.values()) if handle.ready and handle.loss is None]

    async def gather(self, worker_wait: float) -> list[WorkerHandle]:
        """Return the workers that are ready, waiting if there is none."""
        if self._follower is None:
            await self._look()
            self._follower = asyncio.ensure_future(self._follow())
            await self._wait_for_first(worker_wait)
        elif not self._sweep_ready():
            await self._wait_for_any(worker_wait)
        return self._sweep_ready()

    def close(self) -> None:
        """Release every actor."""
        if self._follower is not None:
            self._follower.cancel()
        for handle in self._handles.values():
            handle.drop("was released")
        self._handles.clear()
        self._recipe = Parcel(b"", [])

    async def _wait_for_first(self, worker_wait: float) -> None:
        start = time.monotonic()
        await self._wait_for_any(worker_wait)
        now = time.monotonic()
        end = now + max(self._timeouts.stragglers, 3 * (now - start))
        while time.monotonic() < end and not self._should_stop() and not self._errors:
            # One that has not even answered is hung, or busy with something else.
            is_early = time.monotonic() < now + self._timeouts.silence
            if not any(
                not handle.ready and (handle.answered or is_early) for handle in self._handles.values()
            ):
                break
            await asyncio.sleep(0.02)
            self._sweep()
        await self._wait_for_any(worker_wait)
        if self._errors:
            raise next(iter(self._errors.values()))

    async def _wait_for_any(self, worker_wait: float) -> None:
        end = time.monotonic() + worker_wait
        in_time = set(self._handles.values())
        announced = False
        while not self._sweep_ready():
            if self._errors and not self._handles:
                raise next(iter(self._errors.values()))
            if self._should_stop():
                raise StoppedError("stopped while waiting for a worker")
            self._require_prospects()
            if not announced and (self.last_loss or not self._handles):
                logger.warning("No worker is available; waiting up to %g s for one.", worker_wait)
                announced = True
            if time.monotonic() < end:
                in_time = set(self._handles.values())
            elif not any(self._is_coming(handle, time.monotonic() - end) for handle in in_time):
                cause = f" (the last one, {self.last_loss})" if self.last_loss else ""
                raise RunError(f"no worker turned up within {worker_wait:g} s{cause}; {WAIT_ADVICE}")
            await asyncio.sleep(0.02)

    def _require_prospects(self) -> None:
        """End a wait that cannot succeed: every job has ended, or every worker is left out for its GPU."""
        if self._jobs is not None:
            self._jobs.require_workers(1)
        expected = self._jobs.count_workers() if self._jobs else len(self.threads)
        if self._claims and len(self._claims.left_out) >= expected > 0:
            raise self._claims.explain_lack()

    def _is_coming(self, handle: WorkerHandle, overtime: float) -> bool:
        """Tell whether a worker that turned up in time is still getting ready."""
        is_new = handle.address not in self._strikes and overtime < self._timeouts.silence
        return handle.loss is None and (handle.answered or is_new)

    def _sweep_ready(self) -> list[WorkerHandle]:
        self._sweep()
        return self.list_ready()

    def _sweep(self) -> None:
        for address, handle in list(self._handles.items()):
            if handle.loss is None:
                continue
            del self._handles[address]
            self._strikes[address] += 1
            self._dropped_at[address] = time.monotonic()
            self.last_loss = f"{address}, {handle.loss}"
            if handle.error is not None:
                self._errors[address] = handle.error
            # The pool reports on those that it has used, and the first refresh raises a factory's error.
            is_raised = handle.error and not any(other.calls_done for other in self._handles.values())
            if not handle.ready and not is_raised:
                logger.warning("Worker %s %s, and is not used.", address, handle.loss)

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(self._timeouts.tick * (4 if self.list_ready() else 1))
            await self._look()

    async def _look(self) -> None:
        # Without its scheduler a worker may still finish a call. The pool notices when the client closes.
        with suppress(OSError, AttributeError):
            self._update(await asyncio.wait_for(self._client.scheduler.ncores(), self._timeouts.silence))

    def _update(self, threads: dict[str, int]) -> None:
        addresses = set(threads) if self._allowed is None else threads.keys() & self._allowed
        self.threads = {address: threads[address] for address in addresses}
        for address in self._handles.keys() - addresses:
            self._handles[address].drop("left the cluster")
        has_workers = bool(self._sweep_ready())
        for record in (self._strikes, self._dropped_at, self._errors):
            for address in record.keys() - addresses:
                del record[address]
        if self._claims is not None:
            self._claims.forget_absent(addresses)
            addresses -= self._claims.left_out.keys()
        for address in sorted(addresses - self._handles.keys() - self._errors.keys()):
            rest = time.monotonic() - self._dropped_at.get(address, -float("inf"))
            if not has_workers or rest > self._timeouts.cooling * self.find_leniency(address):
                self._handles[address] = self._enlist(address)

    def _enlist(self, address: str) -> WorkerHandle:
        def find_silence() -> float:
            silence = self._timeouts.silence * self.find_leniency(address)
            return min(silence, _STOPPING_SILENCE) if self._should_stop() else silence

        def count_bytes(size: int) -> None:
            self.bytes_moved += size

        return WorkerHandle(
            self._client,
            address,
            pool_name=self._name,
            recipe=self._recipe,
            claims=self._claims,
            timeouts=self._timeouts,
            silence=find_silence,
            count_bytes=count_bytes,
        )
