"""A pool with one disposable actor on each worker of a Dask cluster."""

import asyncio
import concurrent.futures
import logging
from collections import Counter
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client

from anqs_dist.cluster.actor import Parcel
from anqs_dist.cluster.handle import Member
from anqs_dist.cluster.registry import Roster
from anqs_dist.cluster.timeouts import Patience, Stopwatch
from anqs_dist.errors import InputError, RunError
from anqs_dist.parallel.pool import WorkerLostError

logger = logging.getLogger(__name__)

Value = TypeVar("Value")


class DaskPool:
    """Holds ``factory(*factory_args)`` on every worker of a client's cluster.

    Args:
        client: Any blocking client. The pool neither closes nor reconfigures it.
        factory: Builds a worker's object. It and its arguments travel over the network.
        factory_args: Its arguments, which must not change while the pool is open.
        worker_wait: How many seconds ``refresh`` waits when there is no worker.
        call_timeout: Seconds after which any call counts as hung, in place of the adaptive deadline.
        should_stop: Polled from another thread. When true, a wait for workers ends in WaitStoppedError,
            and a silent worker is given up within seconds. Calls that are being computed go on.
        patience: The limits by which hung workers are found.
        addresses: The only workers to use, or None for all.
    """

    def __init__(
        self,
        client: Client,
        factory: Callable[..., object],
        factory_args: tuple[Any, ...],
        *,
        worker_wait: float = 300,
        call_timeout: float | None = None,
        should_stop: Callable[[], bool] = lambda: False,
        patience: Patience | None = None,
        addresses: frozenset[str] | None = None,
    ) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise InputError("client must be a distributed.Client that was made without asynchronous=True")
        self._client = client
        self._worker_wait = worker_wait
        self._call_timeout = call_timeout
        self._patience = patience or Patience()
        recipe = Parcel.pack((factory, factory_args))
        self._roster = Roster(client, recipe, self._patience, should_stop, addresses)
        self._members: list[Member] = []
        self.crowding = 1
        self._longest: dict[str, float] = {}
        self._loss_was_raised = False

    @property
    def bytes_moved(self) -> int:
        """The size of all that was sent to and received from workers so far."""
        return self._roster.bytes_moved

    @bytes_moved.setter
    def bytes_moved(self, size: int) -> None:
        self._roster.bytes_moved = size

    def refresh(self) -> int:
        """Drop lost workers, adopt those that are ready and return their number. This sends no message."""
        for member in self._members:
            if member.loss is not None and not self._loss_was_raised:
                logger.warning("Worker %s %s.", member.address, member.loss)
        self._loss_was_raised = False
        members = self._run(self._roster.gather(self._worker_wait))
        if self._members and members != self._members:
            logger.info("Going on with %d worker%s.", len(members), "s" * (len(members) != 1))
        self._members = members
        self.crowding = max(Counter(member.address.rpartition(":")[0] for member in members).values())
        return len(members)

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every worker's object at once, each with its own arguments.

        Return the results in the order of the arguments, or raise WorkerLostError.
        """
        if len(arguments) != len(self._members):
            raise ValueError(f"{len(arguments)} sets of arguments for {len(self._members)} workers")
        return self._run(self._call_all(method, [Parcel.pack((method, own)) for own in arguments]))

    def close(self) -> None:
        """Release the workers' objects."""

        async def close_roster() -> None:
            self._roster.close()

        self._members = []
        with suppress(RunError):  # A closed client has taken its actors with it.
            self._run(close_roster())

    async def _call_all(self, method: str, requests: list[Parcel]) -> list[Any]:
        self._check_members()
        tasks = [member.call(request) for member, request in zip(self._members, requests, strict=True)]
        running = dict(zip(tasks, self._members, strict=True))
        finished: list[float] = []
        stopwatch = Stopwatch(self._patience.tick)
        try:
            # After a loss the others are still awaited: each must end this call before it can start another.
            while running:
                await stopwatch.wait(running)
                for task in [task for task in running if task.done()]:
                    member = running.pop(task)
                    if not task.cancelled() and task.exception() is None:
                        member.methods_run.add(method)
                        finished.append(stopwatch.seconds)
                for member in running.values():
                    if stopwatch.seconds > self._find_deadline(member, method, finished, len(running)):
                        member.drop(f"did not finish '{method}' in {stopwatch.seconds:.0f} s")
        finally:
            for task in running:
                task.cancel()
        self._longest[method] = max([self._longest.get(method, 0.0), *finished])
        results = [task.result() for task in tasks if not task.cancelled()]
        if len(results) < len(tasks):
            self._check_members()
        return results

    def _find_deadline(self, member: Member, method: str, finished: list[float], running: int) -> float:
        if self._call_timeout is not None:
            return self._call_timeout
        return self._roster.find_leniency(member.address) * self._patience.find_deadline(
            finished=finished,
            running=running,
            longest=self._longest.get(method, 0.0),
            first=method not in member.methods_run,
        )

    def _check_members(self) -> None:
        for member in self._members:
            if member.loss is not None:
                self._loss_was_raised = True
                raise WorkerLostError(f"worker {member.address} {member.loss}")

    def _run(self, work: Coroutine[Any, Any, Value]) -> Value:
        """Run a coroutine on the client's event loop, and wait for it for as long as the client lives."""
        if self._client.status != "running":
            work.close()
        else:
            loop: Any = self._client.loop
            future = asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)
            try:
                while not future.done() and self._client.status == "running":
                    with suppress(TimeoutError, concurrent.futures.CancelledError):
                        future.exception(self._patience.tick)
                if future.done() and not future.cancelled():
                    return future.result()
            finally:
                future.cancel()
        raise RunError("the Dask client is closed or has lost its scheduler; start the cluster again")
