"""Stated limits, and checks that refuse an oversized job before it allocates anything."""

import os
import resource
from contextlib import suppress
from os import PathLike
from pathlib import Path

import psutil

from anqs_dist.errors import InputError

MAX_QUBITS = 512
MAX_SAMPLES = 100_000_000
MAX_ATOMS = 1000
MAX_BASIS_FUNCTIONS = 2000
MAX_FILE_BYTES = 4 * 10**9  # of a text file, after gzip is expanded

# A scheduler was measured to hold 4.7 sockets for each worker, so this is ample for 4,096 workers.
_OPEN_FILES = 65_536
# Slurm's ways to state a job's MiB on one node, each with the variable that it is multiplied by.
_SLURM_MEMORY = {
    "SLURM_MEM_PER_NODE": "",
    "SLURM_MEM_PER_CPU": "SLURM_CPUS_ON_NODE",
    "SLURM_MEM_PER_GPU": "SLURM_GPUS_ON_NODE",
}
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
# For each controller name (version 2 has none): the limit, the usage, and the statistic of droppable cache.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_cache"),
}


def require_qubits(n_qubits: int) -> None:
    """Refuse more qubits than the limit."""
    if n_qubits > MAX_QUBITS:
        raise InputError(
            f"{n_qubits} qubits are past the limit of {MAX_QUBITS} ({MAX_QUBITS // 2} orbitals); "
            "use a smaller basis or an active space"
        )


def require_orbitals(norb: int, *, copies: float = 1) -> None:
    """Refuse more orbitals than the limit, or than leave room for so many copies of their integrals."""
    require_qubits(2 * norb)
    require_memory(copies * 8 * norb**4, f"the two-electron integrals of {norb} orbitals")


def require_file_size(n_bytes: int, path: str | PathLike[str]) -> None:
    """Refuse a text file that is past the limit, or too large to decode in the memory available."""
    if n_bytes > MAX_FILE_BYTES:
        raise InputError(f"{path} holds more text than the limit of {format_bytes(MAX_FILE_BYTES)}")
    require_memory(2 * n_bytes, f"reading {path}")


def require_memory(n_bytes: float, purpose: str) -> None:
    """Refuse at once if ``purpose``, a noun phrase, would take more memory than is available."""
    available = measure_available_memory()
    if n_bytes > available:
        raise InputError(
            f"{purpose} would take about {format_bytes(n_bytes)} of memory, but {format_bytes(available)} "
            "is available; make the problem smaller or use a larger machine"
        )


def measure_available_memory() -> int:
    """Return the bytes that this process can still take, within a container's, job's or shell's limit."""
    headroom = [*_measure_cgroup_headroom(), *_measure_ulimit_headroom(), *_measure_slurm_headroom()]
    return max(0, min([psutil.virtual_memory().available, *headroom]))


def raise_open_file_limit() -> None:
    """Allow this process and its children more sockets than the usual 1,024, as far as the system lets it."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _OPEN_FILES if hard == resource.RLIM_INFINITY else min(hard, _OPEN_FILES)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def format_bytes(n_bytes: float) -> str:
    """Write a size in decimal units, such as ``1.5 GB``."""
    units = ["bytes", "kB", "MB", "GB", "TB", "PB"]
    while n_bytes >= 999.5 and len(units) > 1:
        n_bytes /= 1000
        units.pop(0)
    return f"{n_bytes:.3g} {units[0]}"


def _measure_ulimit_headroom() -> list[int]:
    """Return what is left under ``ulimit -v`` and ``ulimit -d``, by which PBS and some Slurm sites limit."""
    limits = {"vms": resource.getrlimit(resource.RLIMIT_AS), "data": resource.getrlimit(resource.RLIMIT_DATA)}
    return [
        soft - getattr(psutil.Process().memory_info(), usage, 0)
        for usage, (soft, _) in limits.items()
        if soft != resource.RLIM_INFINITY
    ]


def _measure_slurm_headroom() -> list[int]:
    """Return what is left of a Slurm job's memory. Slurm may enforce it without any control group."""
    if "SLURMD_NODENAME" not in os.environ:  # The shell of salloc has the others too, on the login node.
        return []

    def read(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    sizes = [2**20 * read(name) * (read(count) if count else 1) for name, count in _SLURM_MEMORY.items()]
    if not any(sizes):  # --mem=0 asks for the whole node.
        return []
    used = 0
    for pid in psutil.pids():  # The processes of a job's step share a session.
        with suppress(OSError, psutil.Error):
            used += psutil.Process(pid).memory_info().rss if os.getsid(pid) == os.getsid(0) else 0
    return [max(sizes) - used]


def _measure_cgroup_headroom() -> list[int]:
    """Return what is left under the limit of this process's control group, and of each one above it."""
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return []
    headroom = []
    for _, controller, group in memberships:
        if controller not in _CGROUP_FILES:
            continue
        limit_file, usage_file, cache_key = _CGROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for directory in (_CGROUP_ROOT / controller / level for level in (own, *own.parents)):
            try:
                free = int((directory / limit_file).read_text()) - int((directory / usage_file).read_text())
                statistics = dict(map(str.split, (directory / "memory.stat").read_text().splitlines()))
            except (OSError, ValueError):  # no such level, or a limit of "max"
                continue
            headroom.append(free + int(statistics.get(cache_key, 0)))
    return headroom
