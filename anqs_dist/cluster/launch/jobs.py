"""Slurm and PBS job scripts that start workers."""

import math
import re
import shlex
import sys

from anqs_dist.cluster.launch.config import LOOPBACK, JobQueue
from anqs_dist.cluster.launch.paths import quote_path

# The ``#SBATCH`` and ``#PBS`` lines of a worker job.
#
# A request for memory, cores or GPUs is left out if the user's own directives make it in another way, since
# the batch system would refuse the two together.

SLURM_LOG = "anqs-worker-{}.log"
"""The name of a job's log in ``log_directory``, given the job's id."""


def list_directives(config: JobQueue) -> list[str]:
    """Return the lines: first those that the settings imply, then the user's own."""
    if config.kind == "slurm":
        return [f"#SBATCH {option}" for option in (*_list_slurm_options(config), *config.directives)]
    return [f"#PBS {option}" for option in (*_list_pbs_options(config), *config.directives)]


def _list_slurm_options(config: JobQueue) -> list[str]:
    has_memory = _has_directive(config, r"--mem(-per-cpu|-per-gpu)?[= ]")
    has_cores = _has_directive(config, r"--cpus-per-(task|gpu)[= ]|-c ?\d")
    has_gpus = _has_directive(config, r"--gpus(-per-\w+)?[= ]|-G|--(gres|tres-per-task)[= ]\S*gpu")
    has_gres = _has_directive(config, r"--gres[= ]")  # A second --gres would replace the first.
    gpus = 0 if has_gpus else config.gpus
    logs = config.log_directory and config.log_directory.replace("%", "%%")  # % starts a replacement.
    options = {
        "job-name": config.job_name,
        "partition": config.queue,
        "account": config.account,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": None if has_cores else config.cores,
        "mem": None if has_memory else config.memory and f"{math.ceil(config.memory / 2**20)}M",
        **({"gpus-per-node": gpus} if has_gres else {"gres": gpus and f"gpu:{gpus}"}),
        "time": config.walltime,
        "output": logs and f"{logs}/{SLURM_LOG.format('%j')}",
    }
    return [f"--{name}={_quote_option(str(value))}" for name, value in options.items() if value]


def _list_pbs_options(config: JobQueue) -> list[str]:
    select = f"select=1:ncpus={config.cores}"
    select += f":mem={math.ceil(config.memory / 2**20)}mb" if config.memory else ""
    select += f":ngpus={config.gpus}" if config.gpus else ""
    # PBS takes no job-wide request for these beside a select statement.
    has_resources = _has_directive(config, r"-l ?(\S+,)?\"?(select|nodes|ncpus|ngpus|mem)=")
    options = [
        ("-N", config.job_name),
        ("-q", config.queue),
        ("-A", config.account),
        ("-l", None if has_resources else select),
        ("-l", f"walltime={config.walltime}"),
        ("-j", "oe"),
        ("-o", config.log_directory and config.log_directory + "/"),
    ]
    return [f"{flag} {_quote_option(value)}" for flag, value in options if value]


def _has_directive(config: JobQueue, pattern: str) -> bool:
    return any(re.search(rf"(^| )({pattern})", " ".join(line.split())) for line in config.directives)


def _quote_option(text: str) -> str:
    """Quote for the batch system's own parser. To the shell a directive is only a comment."""
    if re.fullmatch(r"[\w%+=:,./@-]+", text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


# Slurm and PBS job scripts that start workers.
#
# dask-jobqueue submits and cancels them, but its own scripts paste names and paths in without quoting.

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
