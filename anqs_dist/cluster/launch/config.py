"""The settings of a YAML cluster file, one model for each ``kind``. docs/clusters.md describes them."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, ByteSize, ConfigDict, Field, model_validator

LOOPBACK = "127.0.0.1"
# Far beyond any real cluster or node, so that only a slip of the keyboard meets them.
MAX_WORKERS = 4096
MAX_THREADS = 1024
CONNECTIONS = 4 * MAX_WORKERS
"""How many a client may open. A step holds one to every worker at once, and Dask's own limit is 512."""


def _check_text(text: str) -> str:
    if not text or not text.isprintable():
        raise ValueError(f"{text!r} must be one line of printable text")
    if text[0] in "\u2018\u201c\u201e\u00ab":
        raise ValueError(f"{text} has typographic quotes; use plain ones")
    return text


def _check_walltime(text: str) -> str:
    match = re.fullmatch(r"(?:([0-9]+)-)?([0-9]+):([0-5][0-9]):([0-5][0-9])", text)
    if match is None or not any(int(part or 0) for part in match.groups()):
        raise ValueError(f"write {text!r} as HOURS:MM:SS or DAYS-HH:MM:SS, above zero")
    days, hours, minutes, seconds = match.groups()
    return f"{24 * int(days or 0) + int(hours):02d}:{minutes}:{seconds}"


def _check_memory(size: ByteSize) -> ByteSize:
    if size < 10**8:
        raise ValueError(f"{int(size)} bytes is too little; give a unit, as in 64GB")
    return size


def _check_endpoint(text: str) -> str:
    match = re.fullmatch(r"(?:([\w.-]+)?:)?([0-9]{1,5})", text)
    if match is None or int(match[2]) > 65535:
        raise ValueError(f"write {text!r} as PORT or HOST:PORT")
    return f"{match[1] or LOOPBACK}:{match[2]}"


Text = Annotated[str, AfterValidator(_check_text)]
Host = Annotated[str, Field(pattern=r"^\w[\w.:-]*$")]
Endpoint = Annotated[str, AfterValidator(_check_endpoint)]
Collectives = Literal["auto", "direct", "relay"]
Workers = Annotated[int, Field(ge=1, le=MAX_WORKERS)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Tls(_Section):
    """PEM files: the authority that signed every party's certificate, and this party's own pair."""

    ca_file: Text
    cert: Text
    key: Text


class Ucx(_Section):
    """The transports that UCX may use between GPU workers; UCX decides on those that are left out."""

    infiniband: bool | None = None
    nvlink: bool | None = None
    rdmacm: bool | None = None
    tcp_over_ucx: bool | None = None


class ClusterFile(_Section):
    """The settings that every kind of cluster takes."""

    threads: int | None = Field(default=None, ge=1, le=MAX_THREADS)
    worker_wait: float = Field(default=300, ge=0)
    call_timeout: float | None = Field(default=None, gt=0)
    collectives: Collectives = "auto"


class StartedCluster(ClusterFile):
    """A cluster whose scheduler runs in this process."""

    interface: Text | None = None
    dashboard: Endpoint | None = None
    local_directory: Text | None = None
    protocol: Literal["tcp", "ucx"] = "tcp"
    ucx: Ucx = Ucx()

    @model_validator(mode="after")
    def _check_ucx(self) -> Self:
        if self.ucx != Ucx() and self.protocol != "ucx":
            raise ValueError("the ucx settings need 'protocol: ucx'")
        return self


class LocalCpu(StartedCluster):
    """Worker processes on this machine's CPUs."""

    kind: Literal["local"] = "local"
    workers: Workers
    protocol: Literal["tcp"] = "tcp"


class LocalCuda(StartedCluster):
    """One worker for each of this machine's GPUs."""

    kind: Literal["local-cuda"] = "local-cuda"
    workers: Workers | None = None


class JobQueue(StartedCluster):
    """Workers in Slurm or PBS jobs of one node each."""

    kind: Literal["slurm", "pbs"]
    jobs: Workers = 1
    gpus: int = Field(0, ge=0, le=64)
    processes: Workers = 1
    cores: int = Field(ge=1, le=MAX_THREADS)
    memory: Annotated[ByteSize, AfterValidator(_check_memory)] | None = None
    walltime: Annotated[str, AfterValidator(_check_walltime)]
    queue: Text | None = None
    account: Text | None = None
    job_name: Text = "anqs-worker"
    log_directory: Text | None = None
    directives: tuple[Text, ...] = ()
    prologue: tuple[Text, ...] = ()
    python: Text | None = None
    host: Host | None = None
    worker_interface: Text | None = None
    tls: Tls | None = None
    min_workers: int = Field(0, ge=0)
    worker_wait: float = Field(3600, ge=0)

    @property
    def workers_per_job(self) -> int:
        """One for each GPU, or else the number of processes."""
        return self.gpus or self.processes

    @property
    def is_loopback(self) -> bool:
        """Whether the file leaves the scheduler where only this machine reaches it."""
        return self.interface is None and self.host in (None, LOOPBACK, "localhost")

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        faults = {
            "each GPU gets one worker, so leave out processes": self.gpus and self.processes > 1,
            "cores must be at least the number of workers in a job": self.cores < self.workers_per_job,
            "min_workers is more than the jobs start": self.min_workers > self.jobs * self.workers_per_job,
            "give host or interface, not both": self.host and self.interface,
            "UCX is not encrypted, so give tls or 'protocol: ucx', not both": self.tls
            and self.protocol == "ucx",
            "'protocol: ucx' needs gpus": self.protocol == "ucx" and not self.gpus,
            "log_directory cannot hold a backslash": "\\" in (self.log_directory or ""),
            "directives are options, and begin with '-'": any(line[0] != "-" for line in self.directives),
        }
        if any(faults.values()):
            raise ValueError("; ".join(fault for fault, found in faults.items() if found))
        return self


class Existing(ClusterFile):
    """A scheduler that is already running."""

    kind: Literal["existing"] = "existing"
    address: Text | None = None
    scheduler_file: Text | None = None
    tls: Tls | None = None
    device: Literal["auto", "cpu", "cuda"] = "auto"
    min_workers: int = Field(0, ge=0, le=MAX_WORKERS)
    connect_timeout: float = Field(10, gt=0)

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.address is None) == (self.scheduler_file is None):
            raise ValueError("give either address or scheduler_file")
        return self


Config = LocalCpu | LocalCuda | JobQueue | Existing
