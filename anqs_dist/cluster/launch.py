"""From the options --workers, --cluster, --scheduler and --device to a running cluster, or to none."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from anqs_dist.cluster import hardware
from anqs_dist.cluster.config import MAX_THREADS, Collectives, Config, Existing, JobQueue, LocalCpu, LocalCuda
from anqs_dist.cluster.jobs import count_job_threads, make_job_script
from anqs_dist.errors import InputError
from anqs_dist.limits import require_memory
from anqs_dist.validation import validate

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

_INSTALL_CUDA = "install anqs-dist[cuda12] or anqs-dist[cuda13], as your driver allows"
# What a worker and its libraries take before it holds any data.
_IDLE_WORKER_BYTES = 300 * 10**6


@dataclass(frozen=True)
class Cluster:
    """Where a run computes.

    Attributes:
        client: The Dask client, or None for this process.
        device: "cpu" or "cuda".
        threads: The threads of each worker, or None to leave that to the worker.
        worker_wait: How many seconds a run waits when it has no worker.
        call_timeout: Seconds of computing after which a worker counts as hung, or None for the adaptive
            deadline.
        addresses: The only workers to use, or None for all.
        collectives: ``direct`` between the workers, by ``relay``, or ``auto`` for the relay under TLS.
    """

    client: "Client | None"
    device: str
    threads: int | None
    worker_wait: float = 300
    call_timeout: float | None = None
    addresses: frozenset[str] | None = None
    collectives: Collectives = "auto"


@contextmanager
def open_cluster(
    *,
    workers: int | None = None,
    cluster: Path | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Iterator[Cluster]:
    """Start or join the cluster that the options name, and on leaving stop what was started.

    With none of ``workers``, ``cluster`` and ``scheduler`` that is a worker on every visible GPU, or else
    no cluster. Workers are spawned, so a script that calls this needs an ``if __name__ == "__main__"``.
    """
    config = choose_cluster(
        workers=workers, cluster=cluster, scheduler=scheduler, device=device, threads=threads
    )
    if config is None:
        yield Cluster(None, "cuda" if device == "cuda" else "cpu", threads)
        return

    from anqs_dist.cluster.connect import connect, find_worker_device

    with connect(config) as client:
        device = _get_device(config)
        if device == "auto":
            device = find_worker_device(client, config.worker_wait)
        yield Cluster(
            client, device, config.threads, config.worker_wait, config.call_timeout, None, config.collectives
        )


def choose_cluster(
    *,
    workers: int | None = None,
    cluster: Path | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Config | None:
    """Check the options of ``open_cluster`` and return what it would start, without starting it."""
    given = {"--workers": workers, "--cluster": cluster, "--scheduler": scheduler}
    named = [option for option, value in given.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"{' and '.join(named)} each name a cluster; give only one")
    check_hardware(device, threads, prefix="--")

    config: Config | None
    if cluster is not None:
        from anqs_dist.cluster.config_file import read_cluster_file

        config = read_cluster_file(cluster)
    elif scheduler is not None:
        is_address = ":" in scheduler and not Path(scheduler).is_file()
        config = validate(
            Existing, {"address" if is_address else "scheduler_file": scheduler}, source="--scheduler"
        )
    else:
        config = _choose_local(workers, device)
    return None if config is None else _settle(config, device, threads)


def check_hardware(device: str, threads: int | None, *, prefix: str = "") -> None:
    """Refuse a device or a number of threads that cannot be. ``prefix`` spells their names as options."""
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"{prefix}device must be auto, cpu or cuda, not {device!r}")
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise InputError(f"{prefix}threads must be from 1 to {MAX_THREADS}, not {threads}")


def render_job_script(cluster_file: str | Path) -> str:
    """Return the script that a Slurm or PBS cluster file submits, without submitting it."""
    from anqs_dist.cluster.config_file import read_cluster_file

    config = read_cluster_file(cluster_file)
    if not isinstance(config, JobQueue):
        raise InputError(
            f"{cluster_file} is valid, but only kinds slurm and pbs have a job script, not {config.kind}"
        )
    protocol = "tls" if config.tls else config.protocol
    return make_job_script(config, scheduler=f"{protocol}://SCHEDULER:PORT", name="anqs-0")


def _choose_local(workers: int | None, device: str) -> Config | None:
    gpus = 0 if device == "cpu" else hardware.count_gpus()
    missing = [module for module in ("cupy", "dask_cuda") if gpus and not hardware.is_installed(module)]
    if device == "auto" and missing:
        logger.warning("Running on the CPU, since %s is missing for the GPU: %s.", missing[0], _INSTALL_CUDA)
    elif device == "cuda" or gpus:
        return validate(LocalCuda, {"workers": workers})
    return None if workers is None else validate(LocalCpu, {"workers": workers})


def _get_device(config: Config) -> str:
    if isinstance(config, Existing):
        return config.device
    return (
        "cuda" if isinstance(config, LocalCuda) or (isinstance(config, JobQueue) and config.gpus) else "cpu"
    )


def _settle(config: Config, device: str, threads: int | None) -> Config:
    """Check a cluster against the other options and this machine, and fill in what it leaves open."""
    update: dict[str, object] = {}
    threads = threads or config.threads
    if _get_device(config) == "auto":
        update["device"] = device
    elif device not in ("auto", _get_device(config)):
        raise InputError(
            f"--device {device} contradicts the cluster file, whose workers use {_get_device(config)}"
        )
    if isinstance(config, LocalCpu | LocalCuda):
        workers = config.workers if isinstance(config, LocalCpu) else _count_cuda_workers(config)
        require_memory(workers * _IDLE_WORKER_BYTES, f"starting {workers} workers")
        update["workers"] = workers
        threads = threads or max(hardware.count_cores() // workers, 1)
    elif isinstance(config, JobQueue):
        threads = threads or count_job_threads(config)
    return config.model_copy(update={**update, "threads": threads})


def _count_cuda_workers(config: LocalCuda) -> int:
    gpus = hardware.count_gpus()
    if not gpus:
        raise InputError(
            "CUDA was asked for, but no GPU is visible: check nvidia-smi and CUDA_VISIBLE_DEVICES"
        )
    for module in ("cupy", "dask_cuda"):
        if not hardware.is_installed(module):
            raise InputError(f"CUDA was asked for, but {module} is missing: {_INSTALL_CUDA}")
    if config.workers and config.workers > gpus:
        raise InputError(
            f"{config.workers} workers need a GPU each, and there are {gpus}; use fewer, or --device cpu"
        )
    return config.workers or gpus
