"""Slurm and PBS job scripts that start workers.

dask-jobqueue submits and cancels them, but its own scripts paste names and paths in without quoting.
"""

import shlex
import sys

from anqs_dist.cluster.config import LOOPBACK, JobQueue
from anqs_dist.cluster.directives import list_directives
from anqs_dist.cluster.paths import quote_path

# A shard is not a task's result, so Dask could not spill it: it would only pause or kill the worker.
MEMORY_MANAGER_OFF = {
    f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause", "terminate")
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# A job whose workers cannot reach the scheduler for so many seconds ends, and frees its node.
_DEATH_TIMEOUT = 120


def make_job_script(config: JobQueue, *, scheduler: str, name: str) -> str:
    """Return the script of one job.

    Args:
        config: The cluster file. Only its ``prologue``, and variables in paths, are left to the shell.
        scheduler: The address that the workers join.
        name: What Dask calls the job's workers.
    """
    variables = {f"DASK_{key.upper().replace('.', '__')}": value for key, value in MEMORY_MANAGER_OFF.items()}
    python = quote_path(config.python, "python") if config.python else shlex.quote(sys.executable)
    command = f"exec {python} {shlex.join(_list_worker_arguments(config, scheduler, name))}"
    if config.local_directory:
        command += " --local-directory=" + quote_path(config.local_directory, "local_directory")
    lines = [
        "#!/usr/bin/env bash",
        *list_directives(config),
        "",
        "ulimit -Sn hard 2>/dev/null",  # A worker holds a socket to every other.
        *config.prologue,
        *(f"export {variable}={value}" for variable, value in variables.items()),
        "export " + " ".join(f"{variable}={count_job_threads(config)}" for variable in THREAD_VARIABLES),
        "",
        command,
    ]
    return "\n".join(lines) + "\n"


def count_job_threads(config: JobQueue) -> int:
    """Return the threads of each worker: as set, or else its share of the job's cores."""
    return config.threads or config.cores // config.workers_per_job


def _list_worker_arguments(config: JobQueue, scheduler: str, name: str) -> list[str]:
    interface = config.worker_interface or config.interface
    options = {
        "name": name,
        "nthreads": 1,
        "nworkers": None if config.gpus else config.processes,
        "memory-limit": 0,
        "death-timeout": _DEATH_TIMEOUT,
        "interface": interface,
        "host": LOOPBACK if config.is_loopback and not interface else None,
        "dashboard-address": f"{LOOPBACK}:0",
        "protocol": "tls" if config.tls else config.protocol,
        **{f"tls-{role.replace('_', '-')}": path for role, path in config.tls or ()},
    }
    program = "dask_cuda.cli" if config.gpus else "distributed.cli.dask_worker"
    return [
        *("-m", program, scheduler, "--no-dashboard"),
        *(f"--{option}={value}" for option, value in options.items() if value is not None),
        *(
            f"--{'enable' if on else 'disable'}-{way.replace('_', '-')}"
            for way, on in config.ucx
            if on is not None
        ),
    ]
