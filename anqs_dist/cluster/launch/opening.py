"""Start or join the cluster that a user's options name."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from anqs_dist.cluster.description import Cluster as Cluster
from anqs_dist.cluster.launch.choice import OneGpu, get_device
from anqs_dist.cluster.launch.choice import choose_cluster as choose_cluster
from anqs_dist.cluster.launch.config import Existing, JobQueue
from anqs_dist.cluster.launch.jobs import make_job_script
from anqs_dist.cluster.launch.signals import exit_on_signals
from anqs_dist.errors import InputError


@contextmanager
def open_cluster(
    *,
    workers: int | None = None,
    cluster: Path | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    threads: int | None = None,
    most_gpus: int | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Iterator[Cluster]:
    """Start or join a cluster, for ``solve(client=...)``, and on leaving stop what was started.

    Give at most one of ``workers``, ``cluster`` and ``scheduler``. With none, several GPUs get a worker each,
    and one GPU or the CPU computes in this process. Workers are spawned, so a script that calls this needs
    an ``if __name__ == "__main__"``. Outside a run, SIGTERM and SIGHUP close the cluster and exit.

    Args:
        workers: How many to start on this machine.
        cluster: A YAML cluster file; see docs/clusters.md.
        scheduler: The address or the scheduler file of a running ``dask scheduler``.
        device: ``cpu``, ``cuda``, or ``auto`` for GPUs wherever they can be used.
        threads: The threads of each worker; by default its share of the cores.
        most_gpus: The most of this machine's GPUs to take when no cluster is named; by default all.
        should_stop: Once it holds, the cluster is yielded without waiting for ``min_workers``.
    """
    config = choose_cluster(
        workers=workers,
        cluster=cluster,
        scheduler=scheduler,
        device=device,
        threads=threads,
        most_gpus=most_gpus,
        explain=True,
    )
    if config is None or isinstance(config, OneGpu):
        yield Cluster(None, "cpu" if config is None else "cuda", threads)
        return

    from anqs_dist.cluster.launch.connect import connect
    from anqs_dist.cluster.launch.waiting import find_worker_device, wait_for_workers

    with ExitStack() as stack:
        hold_signals = stack.enter_context(exit_on_signals())
        client, jobs = stack.enter_context(connect(config))
        stack.callback(hold_signals)
        opened = Cluster(
            client,
            get_device(config),
            config.threads,
            config.worker_wait,
            config.call_timeout,
            collectives=config.collectives,
            jobs=jobs,
            may_adapt=isinstance(config, Existing),
        )
        if isinstance(config, JobQueue | Existing) and config.min_workers:
            wait_for_workers(opened, config.min_workers, should_stop)
        if opened.device == "auto":
            opened = replace(opened, device=find_worker_device(opened, should_stop))
        yield opened


def render_job_script(cluster_file: str | Path) -> str:
    """Return the script that a Slurm or PBS cluster file submits, without submitting it."""
    from anqs_dist.cluster.launch.config_file import read_cluster_file

    config = read_cluster_file(cluster_file)
    if not isinstance(config, JobQueue):
        raise InputError(
            f"{cluster_file} is valid, but only kinds slurm and pbs have a job script, not {config.kind}"
        )
    protocol = "tls" if config.tls else config.protocol
    return make_job_script(config, scheduler=f"{protocol}://SCHEDULER:PORT", name="anqs-0")
