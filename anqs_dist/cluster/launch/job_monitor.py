"""Follow the worker jobs in the batch system, so that a job that has died is not taken for a queued one.

Only positive evidence counts. A batch system that is slow, down or not understood says nothing about a job.
"""

import logging
import re
import subprocess
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from anqs_dist.cluster.launch.config import JobQueue
from anqs_dist.cluster.launch.jobs import SLURM_LOG
from anqs_dist.errors import RunError

logger = logging.getLogger(__name__)

# One query for all jobs, at a rate that a shared controller does not feel.
_POLL_SECONDS = 10.0
_COMMAND_SECONDS = 30.0
_LOG_LINES = 12
_LOG_BYTES = 4096
# The final states in the manuals of squeue and of qstat (PBS Pro's F and Torque's C).
_SLURM_ENDS = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
_PBS_ENDS = {"F", "C"}
_FINISHED = "finished"
_FORGOTTEN = "no longer listed"


class JobMonitor:
    """Knows which of the submitted jobs, given by their ids, have ended and why."""

    def __init__(self, config: JobQueue, jobs: Sequence[str]) -> None:
        self._config = config
        self._live = list(jobs)
        self._seen: set[str] = set()
        self._last_end = f"Only {len(jobs)} of the {config.jobs} jobs were accepted."
        self._directory = Path(config.log_directory or Path.cwd())

    def count_workers(self) -> int:
        """Return how many workers the jobs that are still queued or running start."""
        return len(self._live) * self._config.workers_per_job

    def require_workers(self, count: int) -> None:
        """Raise ``RunError`` if that is fewer than ``count``, with the end of the last log."""
        if (most := self.count_workers()) < count:
            fault = f"{count} workers are needed, but the jobs that are left start only {most}"
            raise RunError(f"{fault if most else 'every worker job has ended'}. {self._last_end}")

    def poll(self) -> None:
        """Ask the batch system once, and warn of the jobs that have ended while others go on."""
        states = _ask_slurm(self._live) if self._config.kind == "slurm" else _ask_pbs(self._live)
        self._seen |= {job for job, state in states.items() if state != _FORGOTTEN}
        # A job that was never listed may be on another cluster of the site.
        final = {*_SLURM_ENDS, _FINISHED, _FORGOTTEN}
        if ended := [job for job in self._live if job in self._seen and states.get(job) in final]:
            first, *others = ended
            also = f", as {'have jobs' if others[1:] else 'has job'} {', '.join(others)}" if others else ""
            self._last_end = f"Job {first} has ended ({states[first]}){also}. {self._quote_log(first)}"
            self._live = [job for job in self._live if job not in ended]
            if self._live:
                logger.warning("%s", self._last_end)

    @contextmanager
    def poll_in_background(self) -> Iterator[None]:
        """Poll now and every ten seconds, on a thread."""
        closed = threading.Event()

        def follow() -> None:
            while self._live and not closed.is_set():
                self.poll()
                closed.wait(_POLL_SECONDS)

        threading.Thread(target=follow, name="anqs-jobs", daemon=True).start()
        try:
            yield
        finally:
            closed.set()
            self._live = []  # A poll that is under way must not report the jobs that we cancel.

    def _quote_log(self, job: str) -> str:
        path = self._find_log(job)
        try:
            with path.open("rb") as log:
                log.seek(max(0, path.stat().st_size - _LOG_BYTES))
                lines = log.read().decode(errors="replace").strip().splitlines()[-_LOG_LINES:]
        except OSError:
            return f"It left no log at {path}: check that the nodes can write there."
        return "\n    ".join([f"Its log, {path}, {'ends:' if lines else 'is empty.'}", *lines])

    def _find_log(self, job: str) -> Path:
        config = self._config
        if config.kind == "pbs":
            named = self._directory.glob(f"{job}.*OU")  # The whole id holds the server's name.
            return next(named, self._directory / f"{config.job_name}.o{job}")
        # The user's directives may have sent it elsewhere.
        if listed := re.search(r"^\s*StdOut=(.+)$", _run("scontrol", "show", "job", job).stdout, re.M):
            return Path(listed[1])
        return self._directory / (SLURM_LOG if config.log_directory else "slurm-{}.out").format(job)


def _ask_slurm(jobs: list[str]) -> dict[str, str]:
    """Return the state of each job that Slurm answers for."""
    reply = _run("squeue", "--noheader", f"--jobs={','.join(jobs)}", "--states=all", "--format=%i %T")
    if reply.returncode and "Invalid job id" not in reply.stderr:
        return {}
    return dict.fromkeys(jobs, _FORGOTTEN) | dict(re.findall(r"^\s*(\d+) (\w+)", reply.stdout, re.M))


def _ask_pbs(jobs: list[str]) -> dict[str, str]:
    """Return the state of each job that PBS answers for. It names finished ones on standard error."""
    reply = _run("qstat", "-f", *jobs)
    listed = re.findall(r"^Job Id: (\d+).*?job_state = (\w)", reply.stdout, re.M | re.S)
    return {
        **{job: _FINISHED if state in _PBS_ENDS else state for job, state in listed},
        **dict.fromkeys(re.findall(r"(?:^|\s)(\d+)\S* Job has finished", reply.stderr), _FINISHED),
        **dict.fromkeys(re.findall(r"Unknown Job Id(?: Error)? (\d+)", reply.stderr), _FORGOTTEN),
    }


def _run(*command: str) -> subprocess.CompletedProcess[str]:
    with suppress(OSError, subprocess.TimeoutExpired):
        return subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=_COMMAND_SECONDS
        )
    return subprocess.CompletedProcess(command, 1, "", "")
