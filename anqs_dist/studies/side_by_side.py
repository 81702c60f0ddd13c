"""Whole jobs on the workers of a Dask cluster, one on each at a time.

Dask's own tasks would do worse: they cannot be stopped, nor do they leave a frozen worker. So each worker
computes on a thread of its own, and the pool, which finds lost workers, hands out jobs and asks for news.
"""

import logging
import threading
import time
import uuid
import weakref
from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from anqs_dist.cluster.gpus import inherit_gpu
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.cluster.runtime.dask_pool import open_pool
from anqs_dist.errors import GpuError
from anqs_dist.parallel.pool import WorkerLostError, bind, report_gpu_errors
from anqs_dist.stopping import StopRequest
from anqs_dist.studies.jobs import Job, Outcome, Runner

logger = logging.getLogger(__name__)

_MAX_LOSSES = 3
_POLL_SECONDS = 0.2


class News(NamedTuple):
    """A worker's name, and the outcome of its job once there is one."""

    worker: str
    outcome: Outcome | None


class JobWorker:
    """Lives on a worker. Once it is released, as when the coordinator stops or dies, its job stops too."""

    def __init__(self, device: str) -> None:
        stop = StopRequest()
        weakref.finalize(self, setattr, stop, "reason", "signal")
        self._name, self._runner = uuid.uuid4().hex, Runner(Cluster(None, device, 1), stop)
        self._record: str | None = None
        self._outcomes: list[Outcome | GpuError | None] = []

    def exchange(self, new: dict[str, Job], busy: set[str], threads: int) -> News:
        """Start this worker's job if it is new, and report if it is busy. Asking twice does no harm."""
        if (job := new.get(self._name)) is not None and job.record != self._record:
            self._record, self._outcomes = job.record, []
            runner, outcomes = self._runner, self._outcomes  # The thread must not keep this object alive.
            runner.cluster = replace(runner.cluster, threads=threads)
            take_gpu = inherit_gpu()

            def run() -> None:
                try:
                    with report_gpu_errors():
                        take_gpu()
                    outcomes.append(runner.run(job))
                except GpuError as error:
                    outcomes.append(error)

            threading.Thread(target=run, name="anqs-job", daemon=True).start()
        outcome = self._outcomes[0] if self._outcomes and self._name in busy else None
        if isinstance(outcome, GpuError):
            raise outcome  # The pool retires this worker, and the job is redone on another.
        return News(self._name, outcome)


def run_side_by_side(
    jobs: list[Job], cluster: Cluster, stop: StopRequest, prepare: Callable[[Job], Job]
) -> Generator[tuple[Job, Outcome], None, None]:
    """Yield each job as it ends. A lost worker's job is redone, until it has been on three that were lost.

    Args:
        jobs: In the order in which to start them. One with ``after`` waits for that one to end.
        cluster: The workers.
        stop: Ends the jobs that are running, and starts no more.
        prepare: Adds to a job what it needs from the store, just before it starts.
    """
    pool = open_pool(
        replace(cluster, call_timeout=None), partial(JobWorker, cluster.device), stop.is_due, len(jobs)
    )
    waiting, losses = list(jobs), Counter[str]()
    assignments: dict[str, Job] = {}
    new: dict[str, Job] = {}
    try:
        while (waiting or assignments) and not stop.is_due():
            try:
                size = pool.refresh()
                call = bind(
                    JobWorker.exchange, new, set(assignments), cluster.threads or pool.count_threads()
                )
                replies = {news.worker: news.outcome for news in pool.call([call] * size)}
            except WorkerLostError as error:
                logger.warning("The %s.", error)
                continue
            for worker, job in list(assignments.items()):
                if worker not in replies:
                    del assignments[worker]
                    losses[job.record] += 1
                    if losses[job.record] < _MAX_LOSSES:
                        logger.warning("%s lost its worker, and will be redone.", job.label)
                        waiting.insert(0, job)
                    else:
                        yield (
                            job,
                            Outcome(failure=f"it lost its worker {_MAX_LOSSES} times; is memory short?"),
                        )
                elif (outcome := replies[worker]) is not None:
                    del assignments[worker]
                    for note in outcome.snapshot.values["notes"] if outcome.snapshot else ():
                        logger.warning("%s: %s", job.label, note)
                    yield job, outcome
            unfinished = {job.record for job in (*waiting, *assignments.values())}
            ready = (job for job in waiting if job.after not in unfinished)
            idle = [worker for worker in replies if worker not in assignments]
            new = {worker: prepare(job) for worker, job in zip(idle, ready, strict=False)}
            assignments |= new
            waiting = [job for job in waiting if all(job.record != other.record for other in new.values())]
            if assignments and not new:
                time.sleep(_POLL_SECONDS)
    finally:
        pool.close()
