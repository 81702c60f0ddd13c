"""A disposable actor on each worker of a Dask cluster, holding an object that takes typed calls."""

import asyncio
import concurrent.futures
import logging
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from typing import Any, Generic, TypeVar, cast

from distributed import Client

from anqs_dist.cluster.description import Cluster
from anqs_dist.cluster.launch.job_monitor import JobMonitor
from anqs_dist.cluster.launch.waiting import ask_for_threads
from anqs_dist.cluster.runtime.actor import Host
from anqs_dist.cluster.runtime.gpu_claims import GpuClaims
from anqs_dist.cluster.runtime.handle import WorkerHandle
from anqs_dist.cluster.runtime.lockstep import Supervisor
from anqs_dist.cluster.runtime.parcel import Parcel
from anqs_dist.cluster.runtime.registry import WorkerRegistry
from anqs_dist.cluster.runtime.timeouts import Timeouts
from anqs_dist.errors import InputError, RunError
from anqs_dist.limits import raise_open_file_limit
from anqs_dist.parallel.pool import Answer, Call, Target, WorkerLostError, bind

logger = logging.getLogger(__name__)

Value = TypeVar("Value")


class DaskPool(Generic[Target]):
    """Holds ``factory()`` on every worker of a client's cluster.

    Args:
        client: Any blocking client. The pool neither closes nor reconfigures it.
        factory: Builds a worker's object. It travels over the network, and must not change meanwhile.
        worker_wait: How many seconds ``refresh`` waits when there is no worker.
        should_stop: Polled from another thread. When true, a wait for workers ends in StoppedError,
            and a silent worker is given up within seconds. Calls that are being computed go on.
        timeouts: The limits by which hung workers are found.
        addresses: The only workers to use, or None for all.
        needs_gpus: Whether each worker must have a GPU of its own.
        jobs: The batch jobs that hold the workers. A wait ends when they all have.
        demand: How many threads to ask of an adaptive cluster.

    Attributes:
        handles: The workers that the last ``refresh`` found.
    """

    def __init__(
        self,
        client: Client,
        factory: Callable[[], Target],
        *,
        worker_wait: float = 300,
        should_stop: Callable[[], bool] = lambda: False,
        timeouts: Timeouts | None = None,
        addresses: frozenset[str] | None = None,
        needs_gpus: bool = False,
        jobs: JobMonitor | None = None,
        demand: int = 0,
    ) -> None:
        require_client(client)
        raise_open_file_limit()
        self.handles: list[WorkerHandle] = []
        self.timeouts = timeouts or Timeouts()
        self._client = client
        self._worker_wait = worker_wait
        claims = GpuClaims() if needs_gpus else None
        self._registry = WorkerRegistry(
            client, Parcel.pack(factory), self.timeouts, should_stop, addresses, claims, jobs
        )
        self._demand = ask_for_threads(client, demand) if demand and client.status == "running" else []
        self._supervisor = Supervisor(self.timeouts, self._registry.find_leniency)
        self._loss_was_raised = False

    @property
    def bytes_moved(self) -> int:
        """The size of all that was sent to and received from workers so far."""
        return self._registry.bytes_moved

    def count_threads(self) -> int:
        """Return the fewest threads that Dask gave any of the workers that the last ``refresh`` found."""
        threads = self._registry.threads
        return min((threads[each.address] for each in self.handles if each.address in threads), default=1)

    def has_newcomers(self) -> bool:
        """Tell whether a worker is ready that the last ``refresh`` did not find."""
        return not set(self._registry.list_ready()) <= set(self.handles)

    def refresh(self) -> int:
        """Drop lost workers, adopt those that are ready and return their number. This sends no message."""
        for handle in self.handles:
            if handle.loss is not None and not self._loss_was_raised:
                logger.warning("Worker %s %s.", handle.address, handle.loss)
        self._loss_was_raised = False
        handles = self._run(self._registry.gather(self._worker_wait))
        if self.handles and handles != self.handles:
            logger.info("Going on with %d worker%s.", len(handles), "s" * (len(handles) != 1))
        self.handles = handles
        return len(handles)

    def call(
        self, calls: Sequence[Call[Target, Answer]], should_stop: Callable[[], bool] = lambda: False
    ) -> list[Answer]:
        """Make one call on each worker's object at once. Return the answers, or raise WorkerLostError."""
        return self.call_hosts([bind(Host.forward, call) for call in calls], calls[0].name, should_stop)

    def call_hosts(
        self, calls: Sequence[Call[Host, Answer]], name: str, should_stop: Callable[[], bool] = lambda: False
    ) -> list[Answer]:
        """The same, on the actors themselves."""
        if len(calls) != len(self.handles):
            raise ValueError(f"{len(calls)} calls for {len(self.handles)} workers")
        requests = [Parcel.pack(call) for call in calls]
        try:
            return self._run(self._supervisor.call_all(name, self.handles, requests, should_stop))
        except WorkerLostError:
            self._loss_was_raised = True
            raise

    def close(self) -> None:
        """Release the workers' objects."""

        async def close_registry() -> None:
            self._registry.close()

        self.handles = []
        for future in self._demand:
            future.release()
        with suppress(RunError):  # A closed client has taken its actors with it.
            self._run(close_registry())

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
                        future.exception(self.timeouts.tick)
                if future.done() and not future.cancelled():
                    return future.result()
            finally:
                future.cancel()
        raise RunError("the Dask client is closed or has lost its scheduler; start the cluster again")


def open_pool(
    cluster: Cluster, factory: Callable[[], Target], should_stop: Callable[[], bool], useful_threads: int
) -> DaskPool[Target]:
    """Return a pool on a cluster with a client. An adaptive one is asked for ``useful_threads`` in all."""
    return DaskPool(
        cast(Client, cluster.client),
        factory,
        worker_wait=cluster.worker_wait,
        should_stop=should_stop,
        timeouts=Timeouts(call=cluster.call_timeout),
        addresses=cluster.addresses,
        needs_gpus=cluster.device == "cuda",
        jobs=cluster.jobs,
        demand=useful_threads if cluster.may_adapt else 0,
    )


def require_client(client: object) -> None:
    """Refuse anything but a blocking Dask client."""
    if not isinstance(client, Client) or client.asynchronous:
        raise InputError("client must be a distributed.Client that was made without asynchronous=True")
