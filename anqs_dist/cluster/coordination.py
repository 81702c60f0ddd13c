"""From a client, or from none, to a coordinator with its workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, TypeAlias

from threadpoolctl import threadpool_limits

from anqs_dist.cluster import hardware
from anqs_dist.cluster.launch import Cluster, check_hardware
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import LocalPool, Pool
from anqs_dist.parallel.worker import Worker, start_worker

if TYPE_CHECKING:
    from distributed import Client

Where: TypeAlias = "Client | Cluster | None"

# Beyond this, Python's share of an iteration leaves more threads waiting; more workers do better.
_MOST_DEFAULT_THREADS = 8


def describe_cluster(client: Where, device: str, threads: int | None) -> Cluster:
    """Settle the device and the threads for a user's own client, or for this process."""
    if isinstance(client, Cluster):
        return client
    check_hardware(device, threads)
    if device == "auto" and client is None:
        device = "cuda" if hardware.has_usable_gpu() else "cpu"
    elif device == "auto" and client is not None:
        from anqs_dist.cluster.connect import find_worker_device

        device = find_worker_device(client, Cluster.worker_wait)
    return Cluster(client, device, threads)


@contextmanager
def start_workers(
    cluster: Cluster,
    hamiltonian: Hamiltonian | None = None,
    *,
    pairs: str = "strings",
    should_stop: Callable[[], bool] = lambda: False,
) -> Iterator[Coordinator]:
    """Put a ``Worker`` on each of the cluster's workers, or in this process.

    Args:
        cluster: Where to compute.
        hamiltonian: Travels to every worker; None if the steps need none.
        pairs: The search for coupled pairs, as ``resolve_search`` named it.
        should_stop: Whether to give up waiting for workers.
    """
    pool: Pool
    if cluster.client is None:
        threads = cluster.threads or min(hardware.count_cores(), _MOST_DEFAULT_THREADS)
        threads = 1 if cluster.device == "cuda" else threads
        pool = LocalPool(start_worker(hamiltonian, pairs, cluster.device, threads))
    else:
        from anqs_dist.cluster.dask_pool import DaskPool
        from anqs_dist.cluster.group_pool import GroupPool
        from anqs_dist.cluster.timeouts import Timeouts

        own_threads = cluster.client.nthreads(workers=cluster.addresses and list(cluster.addresses))
        threads = 1 if cluster.device == "cuda" else cluster.threads or min(own_threads.values(), default=1)
        bare = hamiltonian and Hamiltonian(hamiltonian.operator, hamiltonian.sector)
        workers = DaskPool(
            cluster.client,
            partial(_start_remote_worker, bare, pairs, cluster.device, threads),
            worker_wait=cluster.worker_wait,
            should_stop=should_stop,
            timeouts=Timeouts(call=cluster.call_timeout),
            addresses=cluster.addresses,
        )
        pool = GroupPool(workers, cluster.collectives)
    coordinator = Coordinator(pool, threads=threads, should_stop=should_stop)
    try:
        with threadpool_limits(1, "blas"):  # Idle BLAS threads spin, on the cores that the workers need.
            yield coordinator
    finally:
        coordinator.resident = None  # It may refer back, and so keep the workers' tables in memory.
        pool.close()


def _start_remote_worker(hamiltonian: Hamiltonian | None, pairs: str, device: str, threads: int) -> Worker:
    """Its BLAS then stays on one thread, whatever started the process."""
    threadpool_limits(1, "blas")
    return start_worker(hamiltonian, pairs, device, threads)
