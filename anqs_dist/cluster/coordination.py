"""From a client, or from none, to a coordinator with its workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from threadpoolctl import threadpool_limits

from anqs_dist.cluster import gpus, hardware
from anqs_dist.cluster.description import Cluster
from anqs_dist.cluster.launch.choice import check_hardware
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import LocalPool, Pool, report_gpu_errors
from anqs_dist.parallel.worker import Worker, start_worker

if TYPE_CHECKING:
    from distributed import Client

Where: TypeAlias = "Client | Cluster | None"

# Beyond this, Python's share of an iteration leaves more threads waiting; more workers do better.
_MOST_DEFAULT_THREADS = 8


def describe_cluster(
    client: Where,
    device: str,
    threads: int | None,
    worker_wait: float | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Cluster:
    """Settle where a call such as ``solve`` computes.

    Args:
        client: A user's own client, what ``open_cluster`` yielded, or None for this process.
        device: As in ``solve``. A ``Cluster`` has its own.
        threads: Likewise.
        worker_wait: Seconds to wait without any worker, in place of the cluster's.
        should_stop: Whether to give up asking the workers for their device.
    """
    if worker_wait is not None and not worker_wait >= 0:
        raise InputError(f"worker_wait must be a number of seconds, not {worker_wait}")
    if not isinstance(client, Cluster):
        check_hardware(device, threads)
        client = Cluster(client, device, threads, may_adapt=client is not None)
    cluster = client if worker_wait is None else replace(client, worker_wait=worker_wait)
    if cluster.client is None:
        return replace(cluster, device=gpus.choose_device()) if cluster.device == "auto" else cluster
    from anqs_dist.cluster.launch.waiting import find_worker_device
    from anqs_dist.cluster.runtime.dask_pool import require_client

    require_client(cluster.client)
    if cluster.device == "auto":
        return replace(cluster, device=find_worker_device(cluster, should_stop))
    return cluster


@contextmanager
def start_workers(
    cluster: Cluster,
    hamiltonian: Hamiltonian | None = None,
    *,
    pairs: str = "strings",
    should_stop: Callable[[], bool] = lambda: False,
    useful_threads: int = 1,
) -> Iterator[Coordinator]:
    """Put a ``Worker`` on each of the cluster's workers, or in this process.

    Args:
        cluster: Where to compute.
        hamiltonian: Travels to every worker; None if the steps need none.
        pairs: The search for coupled pairs, as ``resolve_search`` named it.
        should_stop: Whether to give up waiting for workers.
        useful_threads: How many threads in all, or GPUs, to ask of an adaptive cluster.
    """
    pool: Pool
    threads = 1 if cluster.device == "cuda" else cluster.threads
    if cluster.client is None:
        threads = threads or min(hardware.count_cores(), _MOST_DEFAULT_THREADS)
        with report_gpu_errors():
            pool = LocalPool(start_worker(hamiltonian, pairs, cluster.device, threads))
    else:
        from anqs_dist.cluster.runtime.dask_pool import open_pool
        from anqs_dist.cluster.runtime.group_pool import GroupPool

        bare = hamiltonian and Hamiltonian(hamiltonian.operator, hamiltonian.sector)
        factory = partial(_start_remote_worker, bare, pairs, cluster.device)
        pool = GroupPool(
            open_pool(cluster, factory, should_stop, useful_threads), cluster.collectives, threads
        )
    coordinator = Coordinator(pool, threads=threads or 1, should_stop=should_stop)
    try:
        with threadpool_limits(1, "blas"):  # Idle BLAS threads spin, on the cores that the workers need.
            yield coordinator
    finally:
        coordinator.resident = None  # It may refer back, and so keep the workers' tables in memory.
        pool.close()


def _start_remote_worker(hamiltonian: Hamiltonian | None, pairs: str, device: str) -> Worker:
    """Its BLAS stays on one thread, whatever started the process. Its group will tell it its own threads."""
    threadpool_limits(1, "blas")
    return start_worker(hamiltonian, pairs, device, 1)
