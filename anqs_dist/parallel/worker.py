"""A worker: the device, threads and collectives with which a step computes its shard."""

import copy
import ctypes
import platform
import time
from typing import Any, TypeVar

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.select import Searches, open_device
from anqs_dist.parallel.group import Group
from anqs_dist.threads import Team

Kept = TypeVar("Kept")

# With fewer determinants than this, another thread costs more in Python than it saves.
DETERMINANTS_PER_THREAD = 1500
# The parameters of mallopt, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3


class Worker:
    """A device, some threads, a place in a group, and what earlier steps have left for later ones.

    Args:
        device: Where it computes.
        threads: How many it may use; the same on all workers.
        searches: Those of the run's Hamiltonian, unless its steps need none.

    Attributes:
        group: Its collectives.
        team: Its threads.
        warnings: For the coordinator to log once the step has ended.
        cpu_mark: This process's CPU time when it last reported it.
    """

    def __init__(self, device: Device, threads: int, searches: Searches | None = None) -> None:
        self.device = device
        self.team = Team(threads)
        self.warnings: list[str] = []
        self._searches = searches
        self._first = searches and searches.hamiltonian
        self._budget = self._budget_expiry = 0.0
        self.join(Group(device), workers_per_host=1)

    @property
    def searches(self) -> Searches:
        """The Hamiltonian's."""
        if self._searches is None:
            raise ValueError("this worker was started without a Hamiltonian")
        return self._searches

    @property
    def first_hamiltonian(self) -> Hamiltonian:
        """The one that it was started with, whatever ``load`` has given it since."""
        return self._first or self.searches.hamiltonian

    def join(self, group: Group, *, workers_per_host: int) -> None:
        """Take a place in a new group, and forget all that was kept for the old one.

        ``workers_per_host`` counts the group's workers on this machine, which share its memory.
        """
        self.group = group
        self.cpu_mark = time.process_time()
        self._workers_per_host = workers_per_host
        self._kept: dict[type, Any] = {}

    def load(self, hamiltonian: Hamiltonian) -> None:
        """Work with another Hamiltonian from now on. What earlier steps have kept stays."""
        self._searches = self.searches.renew(hamiltonian)

    def go_alone(self) -> "Worker":
        """Return this worker as a group of one, for work that is too small to share."""
        alone = copy.copy(self)
        alone.group = Group(self.device, check=self.group.check)
        return alone

    def fold(self) -> "Worker":
        """Return this worker with searches among folded determinants (see ``kernels/spin_flip.py``)."""
        folded = copy.copy(self)
        folded._searches = self.searches.fold()
        return folded

    def keep(self, *objects: object) -> None:
        """Hold these, one of each type, for later steps, in place of all that was held before."""
        self._kept = {type(each): each for each in objects}

    def recall(self, kind: type[Kept]) -> Kept:
        """Return the object of a type that an earlier step has kept."""
        return self._kept[kind]

    def list_shares(self, n_determinants: int) -> list[Share]:
        """Return this worker's shares of the work on a whole batch, one for each thread worth using."""
        threads = count_threads(n_determinants, self.group.size, self.team.size)
        return Share(self.group.rank, self.group.size).split(threads)

    def measure_budget(self) -> int:
        """Return the bytes that one stage may take: half of this worker's part of what is free."""
        now = time.monotonic()
        if now > self._budget_expiry:
            self._budget = self.device.free_bytes(self._workers_per_host) / 2
            self._budget_expiry = now + 1
        return int(self._budget)


def count_threads(n_determinants: int, n_workers: int, threads: int) -> int:
    """Return how many of its threads each worker uses on a batch."""
    return max(1, min(threads, n_determinants // (n_workers * DETERMINANTS_PER_THREAD)))


def start_worker(hamiltonian: Hamiltonian | None, pairs: str, device_name: str, threads: int) -> Worker:
    """Open a device for a run.

    Args:
        hamiltonian: The run's, or None if its steps need none.
        pairs: The search for coupled pairs, as ``resolve_search`` named it.
        device_name: ``cpu`` or ``cuda``.
        threads: How many the worker may use.
    """
    device = open_device(device_name)
    if hamiltonian is None:
        return Worker(device, threads)
    keep_freed_memory()
    return Worker(device, threads, Searches(hamiltonian, device, pairs))


def keep_freed_memory() -> None:
    """Have glibc reuse the arrays of one iteration for the next, instead of faulting in fresh pages."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 512 << 20)
        mallopt(_M_TOP_PAD, 64 << 20)  # Or another thread's arena gives its heaps back.
