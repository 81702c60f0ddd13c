"""A Dask client on a cluster of any kind, kept quiet and closed afterwards."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any

import dask
from distributed import Client

from anqs_dist.cluster.addresses import join_scheduler
from anqs_dist.cluster.config import CONNECTIONS, Config, Existing, JobQueue
from anqs_dist.cluster.job_monitor import JobMonitor
from anqs_dist.cluster.jobqueue import start_jobs
from anqs_dist.cluster.jobs import MEMORY_MANAGER_OFF
from anqs_dist.cluster.local import start_local
from anqs_dist.limits import raise_open_file_limit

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
