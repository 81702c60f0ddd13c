"""A Dask client on a cluster of any kind, kept quiet and closed afterwards."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import wraps
from typing import Any

import dask
from distributed import Client

from anqs_dist.cluster.addresses import join_scheduler
from anqs_dist.cluster.config import Config, Existing, JobQueue
from anqs_dist.cluster.hardware import has_usable_gpu
from anqs_dist.cluster.jobqueue import start_jobs
from anqs_dist.cluster.jobs import MEMORY_MANAGER_OFF
from anqs_dist.cluster.local import start_local
from anqs_dist.errors import RunError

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
def connect(config: Config) -> Iterator[Client]:
    """Yield a client on the cluster, which is started unless it exists."""
    with ExitStack() as stack:
        _silence_logs(stack)
        if isinstance(config, Existing):
            client = stack.enter_context(join_scheduler(config))
        else:
            stack.enter_context(
                dask.config.set(_OWN_CLUSTER | ({} if config.dashboard else _WITHOUT_DASHBOARD))
            )
            cluster = stack.enter_context(
                start_jobs(config) if isinstance(config, JobQueue) else start_local(config)
            )
            client = stack.enter_context(Client(cluster))
            if config.dashboard:
                logger.info("Dask's dashboard is at http://%s/status", config.dashboard)
            else:
                _slow_heartbeats(cluster.scheduler)
        if isinstance(config, JobQueue | Existing):
            _wait_for_workers(client, config.min_workers, config.worker_wait)
        yield client


def find_worker_device(client: Client, worker_wait: float) -> str:
    """Return "cuda" if the first worker to answer can use a GPU, else "cpu"."""
    _wait_for_workers(client, 1, worker_wait)
    futures = [client.submit(has_usable_gpu, workers=[address], pure=False) for address in client.nthreads()]
    try:
        _wait(lambda: any(future.done() for future in futures), max(worker_wait, 30), "no worker answered")
        answer = next(future for future in futures if future.done())
        if answer.status != "finished":
            raise RunError(
                f"a worker could not be asked for its device ({answer.exception()}); "
                "install the same version of anqs-dist for the scheduler and every worker"
            )
        return "cuda" if answer.result() else "cpu"
    finally:
        for future in futures:
            future.release()


def _slow_heartbeats(scheduler: Any) -> None:
    """Each costs the coordinator a millisecond, and Dask has no setting for their interval."""
    handle = scheduler.handlers["heartbeat_worker"]

    @wraps(handle)
    def answer(*arguments: Any, **message: Any) -> dict[str, Any]:
        return handle(*arguments, **message) | {"heartbeat-interval": _HEARTBEAT_SECONDS}

    scheduler.handlers["heartbeat_worker"] = answer


def _wait_for_workers(client: Client, count: int, seconds: float) -> None:
    if len(client.nthreads()) < count:
        logger.info("Waiting up to %g s for %d worker%s.", seconds, count, "s" * (count > 1))
        fault = "no worker turned up" if count == 1 else f"fewer than {count} workers turned up"
        _wait(lambda: len(client.nthreads()) >= count, seconds, fault)


def _wait(condition: Callable[[], bool], seconds: float, fault: str) -> None:
    end = time.monotonic() + seconds
    try:
        while not condition():
            if time.monotonic() > end:
                raise RunError(f"{fault} within {seconds:g} s; check the workers' logs, or raise worker_wait")
            time.sleep(0.05)
    except OSError as error:
        raise RunError(f"the scheduler went away ({error}); start the cluster again") from error


def _silence_logs(stack: ExitStack) -> None:
    """Silence Dask, which meets every lost worker with pages of tracebacks. The pool says it in a line."""
    children = [
        name for name in list(logging.root.manager.loggerDict) if name.split(".")[0] in _NOISY_LOGGERS
    ]
    for name in {*_NOISY_LOGGERS, *children}:  # Dask gives some of the children a level of their own.
        noisy = logging.getLogger(name)
        stack.callback(noisy.setLevel, noisy.level)
        noisy.setLevel(logging.CRITICAL + 1)
