"""Submit worker jobs to Slurm or PBS through dask-jobqueue."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dask_jobqueue import JobQueueCluster
from dask_jobqueue.pbs import PBSJob
from dask_jobqueue.slurm import SLURMJob
from distributed.deploy.spec import ProcessInterface

from anqs_dist.cluster.launch.addresses import make_scheduler_options, make_security
from anqs_dist.cluster.launch.config import JobQueue
from anqs_dist.cluster.launch.job_monitor import JobMonitor
from anqs_dist.cluster.launch.jobs import make_job_script
from anqs_dist.errors import InputError

logger = logging.getLogger(__name__)


@contextmanager
def start_jobs(config: JobQueue) -> Iterator[tuple[JobQueueCluster, JobMonitor]]:
    """Submit the jobs, yield their cluster and monitor while they queue or run, and then cancel them."""
    base: Any = SLURMJob if config.kind == "slurm" else PBSJob
    if shutil.which(base.submit_command) is None:
        raise InputError(
            f"{base.submit_command} is not on the PATH: use a {config.kind} cluster file on a login node"
        )
    scheduler = make_scheduler_options(config, host=config.host)
    security = make_security(config.tls) if config.tls else None
    if not (config.interface or config.host):
        logger.warning("The cluster file names no interface or host, so only jobs on this machine can join.")
    if config.log_directory:
        _make_directory(Path(config.log_directory))
    accepted: list[str] = []
    refusals: list[str] = []

    class Job(base):
        def job_script(self) -> str:
            return make_job_script(config, scheduler=self.scheduler, name=str(self.name))

        async def start(self) -> None:
            # Dask would lose this error in a background task, and submit the job again and again.
            try:
                await super().start()
                accepted.append(self.job_id)
            except (RuntimeError, ValueError, OSError) as error:
                refusals.append(str(error).split("stderr:")[-1].strip())
                await ProcessInterface.start(self)

    try:
        cluster = JobQueueCluster(
            job_cls=Job,  # type: ignore[arg-type]
            name="anqs",
            cores=config.cores,
            memory="1GB",  # Required, but only by the scripts that ours replace.
            processes=1,
            protocol="tls://" if security else f"{config.protocol}://",
            security=security,
            scheduler_options=scheduler,
            silence_logs=logging.CRITICAL + 1,
        )
    except RuntimeError as error:
        cause = error.__cause__ and error.__cause__.__cause__
        raise InputError(f"the scheduler cannot listen as the cluster file asks: {cause or error}") from error
    with cluster:
        cluster.scale(jobs=config.jobs)
        cluster.sync(_finish_submitting, cluster)
        if len(refusals) == config.jobs:
            raise InputError(
                f"{base.submit_command} refused the job: {refusals[0]}; --dry-run prints its script"
            )
        if refusals:
            logger.warning("%d of %d jobs were refused: %s", len(refusals), config.jobs, refusals[0])
        monitor = JobMonitor(config, accepted)
        with monitor.poll_in_background():
            yield cluster, monitor


async def _finish_submitting(cluster: JobQueueCluster) -> None:
    await cluster


def _make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make log_directory {path}: {error.strerror}") from error
