"""Start a Dask cluster of any kind, or connect to one."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import wraps
from typing import Any

import dask
from distributed import Client, LocalCluster

from anqs_dist.cluster.launch.addresses import join_scheduler, make_scheduler_options
from anqs_dist.cluster.launch.config import CONNECTIONS, Config, Existing, JobQueue, LocalCpu, LocalCuda
from anqs_dist.cluster.launch.job_monitor import JobMonitor
from anqs_dist.cluster.launch.jobqueue import start_jobs
from anqs_dist.cluster.launch.jobs import MEMORY_MANAGER_OFF, THREAD_VARIABLES
from anqs_dist.cluster.launch.signals import block_terminal_signals
from anqs_dist.errors import RunError, describe_gpu_fault, import_optional
from anqs_dist.limits import raise_open_file_limit

# Start worker processes on this machine.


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
        "preload": ["anqs_dist.cluster.launch.preload"],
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


# A Dask client on a cluster of any kind, kept quiet and closed afterwards.

logger = logging.getLogger(__name__)

_OWN_CLUSTER = {
    **MEMORY_MANAGER_OFF,
    # The pool finds hung workers itself, and a worker that is slow to restart is still wanted.
    "distributed.scheduler.worker-ttl": None,
    "distributed.deploy.lost-worker-timeout": "365 days",
    # Each of these takes the GIL from the computing thread many times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.tick.interval": "1s",
    # No task is ever moved, and no result is held by Dask.
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
}
# Only the dashboard reads Dask's figures, and the scheduler collects them in the coordinator's process.
_HEARTBEAT_SECONDS = 30
_WITHOUT_DASHBOARD = {
    "distributed.admin.system-monitor.interval": f"{_HEARTBEAT_SECONDS}s",
    "distributed.admin.tick.interval": f"{_HEARTBEAT_SECONDS}s",
    "distributed.admin.tick.cycle": f"{_HEARTBEAT_SECONDS}s",
    "distributed.admin.tick.limit": "365 days",
    "distributed.client.scheduler-info-interval": f"{_HEARTBEAT_SECONDS}s",
}
_NOISY_LOGGERS = ("distributed", "dask_jobqueue", "tornado", "asyncio", "bokeh")


@contextmanager
def connect(config: Config) -> Iterator[tuple[Client, JobMonitor | None]]:
    """Yield a client on the cluster, which is started unless it exists, and the monitor of any batch jobs."""
    raise_open_file_limit()
    with ExitStack() as stack:
        _silence_logs(stack)
        if isinstance(config, Existing):
            yield stack.enter_context(join_scheduler(config)), None
            return
        stack.enter_context(dask.config.set(_OWN_CLUSTER | ({} if config.dashboard else _WITHOUT_DASHBOARD)))
        cluster: Any
        if isinstance(config, JobQueue):
            cluster, jobs = stack.enter_context(start_jobs(config))
        else:
            cluster, jobs = stack.enter_context(start_local(config)), None
        client = stack.enter_context(Client(cluster, connection_limit=CONNECTIONS))
        if config.dashboard:
            logger.info("Dask's dashboard is at http://%s/status", config.dashboard)
        else:
            _slow_heartbeats(cluster.scheduler)
        yield client, jobs


def _slow_heartbeats(scheduler: Any) -> None:
    """Have workers report less often. A heartbeat costs the coordinator 1 ms, and Dask has no setting."""
    handle = scheduler.handlers["heartbeat_worker"]

    @wraps(handle)
    def answer(*arguments: Any, **message: Any) -> dict[str, Any]:
        return handle(*arguments, **message) | {"heartbeat-interval": _HEARTBEAT_SECONDS}

    scheduler.handlers["heartbeat_worker"] = answer


def _silence_logs(stack: ExitStack) -> None:
    """Silence Dask, which meets every lost worker with pages of tracebacks. The pool says it in a line."""
    children = [
        name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] in _NOISY_LOGGERS
    ]
    for name in {*_NOISY_LOGGERS, *children}:  # Dask gives some of the children a level of their own.
        noisy = logging.getLogger(name)
        stack.callback(noisy.setLevel, noisy.level)
        noisy.setLevel(logging.CRITICAL + 1)
