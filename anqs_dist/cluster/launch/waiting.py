"""Before a run: wait for a cluster's workers, have an adaptive cluster start some, and ask for their GPUs."""

import logging
import time
import uuid
from collections.abc import Callable
from typing import cast

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

from anqs_dist.cluster import gpus
from anqs_dist.cluster.description import Cluster
from anqs_dist.errors import RunError

logger = logging.getLogger(__name__)

WAIT_ADVICE = (
    "check the workers' logs, or raise worker_wait, an argument of solve and a key of a cluster file"
)
# A worker may have to import torch from a slow shared file system before it can answer.
_ANSWER_SECONDS = 60.0
# Bounds the placeholder tasks, and a cluster that was made adaptive without a maximum.
_MOST_THREADS_ASKED = 256


def ask_for_threads(client: Client, threads: int) -> list[Future]:
    """Have an adaptive cluster scale to so many threads, until the returned futures are released.

    It scales by the tasks that wait, and a run's calls are not tasks. These ones need a resource that no
    worker has, so they wait without ever running, and cost any other cluster nothing.
    """
    target, each = (
        parse_timedelta(dask.config.get(f"distributed.{name}"))
        for name in ("adaptive.target-duration", "scheduler.unknown-task-duration")
    )
    count = max(1, int(min(threads, _MOST_THREADS_ASKED) * target / each))
    return client.map(int, range(count), key=f"anqs-demand-{uuid.uuid4().hex}", resources={"anqs-demand": 1})


def wait_for_workers(cluster: Cluster, count: int, should_stop: Callable[[], bool]) -> list[str]:
    """Return the workers' addresses once there are so many, or as soon as ``should_stop`` holds.

    Raises:
        RunError: After the cluster's ``worker_wait``, or once too few of its batch jobs are left.
    """
    client = cast(Client, cluster.client)
    end = time.monotonic() + cluster.worker_wait
    demand = ask_for_threads(client, count) if cluster.may_adapt else []
    try:
        if len(client.nthreads()) < count:
            logger.info("Waiting up to %g s for %d worker%s.", cluster.worker_wait, count, "s" * (count > 1))
        while len(addresses := list(client.nthreads())) < count and not should_stop():
            if cluster.jobs is not None:
                cluster.jobs.require_workers(count)
            if time.monotonic() > end:
                fault = "no worker" if count == 1 else f"fewer than {count} workers"
                raise RunError(f"{fault} turned up within {cluster.worker_wait:g} s; {WAIT_ADVICE}")
            time.sleep(0.1)
    except OSError as error:
        raise RunError(f"the scheduler went away ({error}); start the cluster again") from error
    finally:
        for future in demand:
            future.release()
    return addresses


def find_worker_device(cluster: Cluster, should_stop: Callable[[], bool]) -> str:
    """Ask all workers, and return "cuda" if any can use a GPU. Else warn of those that have one in vain."""
    client = cast(Client, cluster.client)
    futures = {
        address: client.submit(gpus.find_gpu_problem, workers=[address], pure=False)
        for address in wait_for_workers(cluster, 1, should_stop)
    }
    problems: dict[str, str | None] = {}
    end = time.monotonic() + max(cluster.worker_wait, _ANSWER_SECONDS)
    try:
        while len(problems) < len(futures) and None not in problems.values() and not should_stop():
            if time.monotonic() > end:
                if not problems:
                    raise RunError("no worker said whether it has a GPU; name the device, cpu or cuda")
                break
            time.sleep(0.02)
            for address in [each for each in futures.keys() - problems.keys() if futures[each].done()]:
                problems[address] = _read_answer(futures[address])
                end = min(end, time.monotonic() + _ANSWER_SECONDS)  # The others may be busy, or gone.
    finally:
        for future in futures.values():
            future.release()
    if None in problems.values():
        return "cuda"
    for problem, address in {
        each: address for address, each in problems.items() if each != gpus.NO_GPU
    }.items():
        logger.warning("Running on the CPU, since on worker %s %s.", address, problem)
    return "cpu"


def _read_answer(future: Future) -> str | None:
    if future.status != "finished":
        raise RunError(
            f"a worker could not be asked for its device ({future.exception()}); "
            "install the same version of anqs-dist for the scheduler and every worker"
        )
    return future.result()
