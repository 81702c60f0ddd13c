"""The ``#SBATCH`` and ``#PBS`` lines of a worker job.

A request for memory, cores or GPUs is left out if the user's own directives make it in another way, since
the batch system would refuse the two together.
"""

import math
import re

from anqs_dist.cluster.config import JobQueue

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
