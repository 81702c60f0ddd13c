"""Slurm and PBS job scripts that start workers.

dask-jobqueue submits and cancels them, but its own scripts paste names and paths in without quoting.
"""

import math
import re
import shlex
import sys

from anqs_dist.cluster.config import LOOPBACK, JobQueue

# A shard is not a task's result, so Dask could not spill it: it would only pause or kill the worker.
MEMORY_MANAGER_OFF = {
    f"distributed.worker.memory.{action}": False for action in ("target", "spill", "pause", "terminate")
}
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DEATH_TIMEOUT = 120


def make_job_script(config: JobQueue, *, scheduler: str, name: str) -> str:
    """Return the script of one job, whose workers are called ``name`` and join ``scheduler``."""
    prefix, options = (
        ("#SBATCH", _list_slurm_options(config))
        if config.kind == "slurm"
        else ("#PBS", _list_pbs_options(config))
    )
    variables = {f"DASK_{key.upper().replace('.', '__')}": value for key, value in MEMORY_MANAGER_OFF.items()}
    lines = [
        "#!/usr/bin/env bash",
        *(f"{prefix} {option}" for option in (*options, *config.directives)),
        "",
        *config.prologue,
        *(f"export {variable}={value}" for variable, value in variables.items()),
        "export " + " ".join(f"{variable}={count_job_threads(config)}" for variable in THREAD_VARIABLES),
        "",
        "exec " + shlex.join(_list_worker_arguments(config, scheduler, name)),
    ]
    return "\n".join(lines) + "\n"


def count_job_threads(config: JobQueue) -> int:
    """Return the threads of each worker: as set, or else its share of the job's cores."""
    return config.threads or config.cores // config.workers_per_job


def _list_slurm_options(config: JobQueue) -> list[str]:
    # In an output pattern, % starts a replacement.
    directory = config.log_directory
    options = {
        "job-name": config.job_name,
        "partition": config.queue,
        "account": config.account,
        "nodes": 1,
        "ntasks": 1,
        "cpus-per-task": config.cores,
        "mem": f"{math.ceil(config.memory / 2**20)}M",
        "gres": f"gpu:{config.gpus}" if config.gpus else None,
        "time": config.walltime,
        "output": directory and directory.replace("%", "%%") + "/anqs-worker-%j.log",
    }
    return [f"--{name}={_quote_option(str(value))}" for name, value in options.items() if value]


def _list_pbs_options(config: JobQueue) -> list[str]:
    select = f"select=1:ncpus={config.cores}:mem={math.ceil(config.memory / 2**20)}mb"
    options = [
        ("-N", config.job_name),
        ("-q", config.queue),
        ("-A", config.account),
        ("-l", select + (f":ngpus={config.gpus}" if config.gpus else "")),
        ("-l", f"walltime={config.walltime}"),
        ("-j", "oe"),
        ("-o", config.log_directory and config.log_directory + "/"),
    ]
    return [f"{flag} {_quote_option(value)}" for flag, value in options if value]


def _quote_option(text: str) -> str:
    """Quote for the batch system's own parser. To the shell a directive is only a comment."""
    if re.fullmatch(r"[\w%+=:,./@-]+", text):
        return text
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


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
        "local-directory": config.local_directory,
        "protocol": "tls" if config.tls else config.protocol,
        **{f"tls-{role.replace('_', '-')}": path for role, path in config.tls or ()},
    }
    program = "dask_cuda.cli" if config.gpus else "distributed.cli.dask_worker"
    return [
        *(config.python or sys.executable, "-m", program, scheduler, "--no-dashboard"),
        *(f"--{option}={value}" for option, value in options.items() if value is not None),
        *(
            f"--{'enable' if on else 'disable'}-{way.replace('_', '-')}"
            for way, on in config.ucx
            if on is not None
        ),
    ]
