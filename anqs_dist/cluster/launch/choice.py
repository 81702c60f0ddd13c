"""From the options --workers, --cluster, --scheduler and --device to the cluster that they describe."""

import logging
import os
from pathlib import Path
from typing import Literal

from anqs_dist.cluster import gpus, hardware
from anqs_dist.cluster.launch.config import (
    MAX_THREADS,
    ClusterFile,
    Config,
    Existing,
    JobQueue,
    LocalCpu,
    LocalCuda,
)
from anqs_dist.cluster.launch.jobs import count_job_threads
from anqs_dist.errors import InputError
from anqs_dist.limits import require_memory
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)

# What a worker and its libraries take before it holds any data.
_IDLE_WORKER_BYTES = 300 * 10**6


class OneGpu(ClusterFile):
    """No cluster: this process computes on the first visible GPU."""

    kind: Literal["one-gpu"] = "one-gpu"


def choose_cluster(
    *,
    workers: int | None = None,
    cluster: Path | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    threads: int | None = None,
    most_gpus: int | None = None,
    explain: bool = False,
) -> Config | OneGpu | None:
    """Check the options of ``open_cluster``, and return what it would start; None for this process's CPU.

    With ``explain``, log why any visible GPU stays unused.
    """
    given = {"--workers": workers, "--cluster": cluster, "--scheduler": scheduler}
    named = [option for option, value in given.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"{' and '.join(named)} each name a cluster; give only one")
    check_hardware(device, threads, prefix="--")

    config: Config
    if cluster is not None:
        from anqs_dist.cluster.launch.config_file import read_cluster_file

        config = read_cluster_file(cluster)
    elif scheduler is not None:
        scheduler = os.path.expanduser(scheduler)  # noqa: PTH111
        is_address = ":" in scheduler and not Path(scheduler).is_file()
        config = validate(
            Existing, {"address" if is_address else "scheduler_file": scheduler}, source="--scheduler"
        )
    elif (gpus.choose_device(explain=explain) if device == "auto" else device) == "cpu":
        if workers is None:
            return None
        config = validate(LocalCpu, {"workers": workers})
    else:
        if workers is None and (workers := _choose_gpu_count(most_gpus, explain=explain)) == 1:
            return OneGpu()
        config = validate(LocalCuda, {"workers": workers})
    return _settle(config, device, threads)


def check_hardware(device: str, threads: int | None, *, prefix: str = "") -> None:
    """Refuse a device or a number of threads that cannot be. ``prefix`` spells their names as options."""
    if device not in ("auto", "cpu", "cuda"):
        raise InputError(f"{prefix}device must be auto, cpu or cuda, not {device!r}")
    if threads is not None and not 1 <= threads <= MAX_THREADS:
        raise InputError(f"{prefix}threads must be from 1 to {MAX_THREADS}, not {threads}")


def get_device(config: Config) -> str:
    """Return the device of a cluster's workers; ``auto`` if they must be asked."""
    if isinstance(config, Existing):
        return config.device
    has_gpus = isinstance(config, LocalCuda) or (isinstance(config, JobQueue) and config.gpus)
    return "cuda" if has_gpus else "cpu"


def _choose_gpu_count(most_gpus: int | None, *, explain: bool) -> int:
    visible = _count_usable_gpus()
    count = min(visible, most_gpus or visible)
    if count > 1 and not hardware.is_installed("dask_cuda"):
        if explain:
            logger.warning(
                "Using one of %d GPUs, since dask-cuda is missing: %s.", visible, gpus.INSTALL_CUDA
            )
        return 1
    if explain and count < visible:
        logger.info(
            "Using %d of %d GPUs, about as many as this job can keep busy; see --workers.", count, visible
        )
    return count


def _count_usable_gpus() -> int:
    if problem := gpus.find_gpu_problem():
        raise InputError(f"CUDA was asked for, but {problem}. To do without, use --device cpu")
    return hardware.count_gpus()


def _settle(config: Config, device: str, threads: int | None) -> Config:
    """Check a cluster against the other options and this machine, and fill in what it leaves open."""
    update: dict[str, object] = {}
    threads = threads or config.threads
    if get_device(config) == "auto":
        update["device"] = device
    elif device not in ("auto", get_device(config)):
        raise InputError(
            f"--device {device} contradicts the cluster file, whose workers use {get_device(config)}"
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
    visible = _count_usable_gpus()
    if not hardware.is_installed("dask_cuda"):
        raise InputError(f"workers on GPUs need dask-cuda, which is missing: {gpus.INSTALL_CUDA}")
    if config.workers and config.workers > visible:
        raise InputError(
            f"{config.workers} workers need a GPU each, and there are {visible}; use fewer, or --device cpu"
        )
    return config.workers or visible
