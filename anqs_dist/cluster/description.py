"""Where a run computes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from anqs_dist.cluster.launch.config import Collectives
from anqs_dist.cluster.launch.job_monitor import JobMonitor

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Cluster:
    """A running cluster, or this process, and how a run is to use it. ``open_cluster`` yields one.

    Attributes:
        client: The Dask client, or None for this process.
        device: "cpu" or "cuda".
        threads: The threads of each worker, or None for those that Dask gave it.
        worker_wait: How many seconds a run waits when it has no worker.
        call_timeout: Seconds of computing after which a worker counts as hung, or None for the adaptive
            deadline.
        addresses: The only workers to use, or None for all.
        collectives: ``direct`` between the workers, by ``relay``, or ``auto`` for the relay under TLS.
        jobs: Follows the Slurm or PBS jobs that hold the workers, if anqs submitted them.
        may_adapt: Whether someone else started it, so that it may scale with the work that it is given.
    """

    client: "Client | None"
    device: str
    threads: int | None
    worker_wait: float = 300
    call_timeout: float | None = None
    addresses: frozenset[str] | None = None
    collectives: Collectives = "auto"
    jobs: JobMonitor | None = None
    may_adapt: bool = False
