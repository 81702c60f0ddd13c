"""Start worker processes on this machine."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import LocalCluster

from anqs_dist.cluster.addresses import make_scheduler_options
from anqs_dist.cluster.config import LocalCpu, LocalCuda
from anqs_dist.cluster.jobs import THREAD_VARIABLES
from anqs_dist.cluster.signals import block_terminal_signals
from anqs_dist.errors import RunError, describe_gpu_fault, import_optional


@contextmanager
def start_local(config: LocalCpu | LocalCuda) -> Iterator[LocalCluster]:
    """Yield a cluster whose workers have all started."""
    scheduler = make_scheduler_options(config)
    options: dict[str, Any] = {
        "n_workers": config.workers,
        "threads_per_worker": 1,
        "memory_limit": 0,
        "host": scheduler["host"],
        "interface": config.interface,
        "protocol": config.protocol,
        "scheduler_kwargs": scheduler,
        "scheduler_sync_interval": 60,
        "local_directory": config.local_directory,
        "silence_logs": logging.CRITICAL + 1,
        "preload": ["anqs_dist.cluster.preload"],
    }
    factory = LocalCluster
    if isinstance(config, LocalCuda):
        factory = import_optional("dask_cuda", extra="cuda13").LocalCUDACluster
        options.update({f"enable_{transport}": on for transport, on in config.ucx})
    with ExitStack() as stack:
        stack.enter_context(_set_worker_environment(config.threads or 1))
        try:
            with block_terminal_signals():
                cluster = factory(**options)
                stack.callback(_close, cluster)
        except Exception as error:
            # dask-cuda turns some of NVML's errors into a ValueError.
            if fault := describe_gpu_fault(error) or describe_gpu_fault(error.__context__):
                raise RunError(
                    f"dask-cuda cannot start its workers ({fault}); check nvidia-smi. A single GPU needs no "
                    "dask-cuda: name it in CUDA_VISIBLE_DEVICES, and leave out --workers"
                ) from error
            if isinstance(error, RuntimeError | OSError):
                raise RunError(f"the workers did not start: {error.__cause__ or error}") from error
            raise
        yield cluster


def _close(cluster: LocalCluster) -> None:
    """On a loaded machine, killed workers may outlast Dask's patience. That must not cost the result."""
    with suppress(TimeoutError):
        cluster.close()


@contextmanager
def _set_worker_environment(threads: int) -> Iterator[None]:
    """Set what workers inherit. Dask passes it through this process's environment, and leaves it there."""
    variables = dict.fromkeys(THREAD_VARIABLES, str(threads))
    before = {name: os.environ.get(name) for name in (*variables, "PYTHONHASHSEED", "MALLOC_TRIM_THRESHOLD_")}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None)
            if value is not None:
                os.environ[name] = value
