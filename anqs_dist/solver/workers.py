"""From a client, or from none, to a coordinator with its workers."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from anqs_dist.bits import count_words
from anqs_dist.cluster import hardware
from anqs_dist.cluster.launch import Cluster, check_hardware
from anqs_dist.cluster.tuning import keep_freed_memory
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.select import resolve_search
from anqs_dist.limits import require_memory
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import LocalPool, Pool
from anqs_dist.parallel.worker import Worker, start_remote_worker
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest

if TYPE_CHECKING:
    from distributed import Client

# Beyond this, Python's share of an iteration leaves more threads waiting; more workers do better.
_MOST_DEFAULT_THREADS = 8


def describe_cluster(client: "Client | Cluster | None", device: str, threads: int | None) -> Cluster:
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


def require_room(hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster) -> None:
    """Refuse a run whose arrays cannot fit. Coupled pairs do not count: they are kept only if they fit."""
    size = hamiltonian.sector.bound_size()
    samples, refined = min(settings.samples, size), min(settings.determinants or 0, size)
    item_bytes = 4 if settings.dtype == "float32" else 8
    levels = -(-hamiltonian.n_qubits // settings.qudit_size)
    row = 4 * settings.width + 2**settings.qudit_size + hamiltonian.n_qubits
    optimizer = 12 * levels * item_bytes * (settings.width**2 + row * settings.width + 4**settings.qudit_size)
    is_here = cluster.client is None and cluster.device == "cpu"
    per_sample = 200 + 24 * count_words(hamiltonian.n_qubits) + is_here * 2 * row * item_bytes
    require_memory(optimizer + samples * per_sample, f"training on {samples:,} samples")
    require_memory(600 * refined, f"refining to {refined:,} determinants")


@contextmanager
def open_coordinator(
    hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster, stop: StopRequest
) -> Iterator[Coordinator]:
    """Put a ``Worker`` on each of the cluster's workers, or in this process."""
    pairs = resolve_search(hamiltonian, settings.pairs, settings.samples)
    require_room(hamiltonian, settings, cluster)
    keep_freed_memory()
    pool: Pool
    if cluster.client is None:
        threads = cluster.threads or min(hardware.count_cores(), _MOST_DEFAULT_THREADS)
        threads = 1 if cluster.device == "cuda" else threads
        pool = LocalPool(Worker(hamiltonian, cluster.device, threads))
    else:
        from anqs_dist.cluster.dask_pool import DaskPool

        own_threads = cluster.client.nthreads(workers=cluster.addresses and list(cluster.addresses))
        threads = 1 if cluster.device == "cuda" else cluster.threads or min(own_threads.values(), default=1)
        pool = DaskPool(
            cluster.client,
            start_remote_worker,
            (Hamiltonian(hamiltonian.operator, hamiltonian.sector), cluster.device, threads),
            worker_wait=cluster.worker_wait,
            call_timeout=cluster.call_timeout,
            should_stop=stop.is_due,
            addresses=cluster.addresses,
        )
    try:
        with threadpool_limits(1, "blas"):  # Idle BLAS threads spin, on the cores that the workers need.
            yield Coordinator(pool, threads=threads, pairs=pairs, is_real=hamiltonian.is_real)
    finally:
        pool.close()
