"""A run from its start or resumption to its stop, whatever its method: its stages, checkpoints and status."""

import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Listener, Method, Progress
from anqs_dist.methods.settings import MethodSettings
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.hamiltonian import RECORD, pack_hamiltonian
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)

Checkpoint = TypeVar("Checkpoint")
OwnSettings = TypeVar("OwnSettings", bound=MethodSettings)

# A checkpoint is stored at least this often, however slow the iterations.
_CHECKPOINT_SECONDS = 600
DETERMINANTS_PER_GPU = 100_000
"""With fewer, launching a GPU's kernels should take longer than running them. This is an estimate from counts
of launches and of work, never measured on a GPU."""
CLOSING_SECONDS = 1.5
"""The seconds that a time limit keeps back for writing a last checkpoint and the result."""


@dataclass
class Execution:
    """What the stages of one call of ``solve``, ``resume`` or ``refine`` work with.

    Attributes:
        coordinator: Of the workers, which hold the run's Hamiltonian.
        stop: The time limit and the signals.
        listener: Is told the progress.
        initial: A network to start from, wherever it fits.
        owns_time: Whether the time limit is this run's alone, rather than a whole study's.
        train: False only refines.
        ending: The ``stop_reason`` that the run gets unless it is stopped. Stages set it.
    """

    coordinator: Coordinator
    stop: StopRequest
    listener: Listener = None
    initial: object = None
    owns_time: bool = True
    train: bool = True
    ending: str | None = "converged"

    def report(self, progress: Progress) -> None:
        """Tell the listener."""
        if self.listener is not None:
            self.listener(progress)

    def allow_stop(self) -> AbstractContextManager[None]:
        """Have steps end in ``StoppedError``, at their next collective, once the run is to stop."""
        return self.coordinator.allow_interruption(lambda: self.stop.is_due(CLOSING_SECONDS))


class Stage(NamedTuple):
    """One part of a run. It picks up wherever the run stands, and so does nothing if it is done.

    Attributes:
        work: Raises ``StoppedError`` if it has to stop before it is done.
        is_interruptible: Whether a stop may cut a step short. Otherwise steps are finished.
        is_closing: Whether it also runs after an earlier stage has stopped.
    """

    work: Callable[[Execution], object]
    is_interruptible: bool = True
    is_closing: bool = False


class Run(ABC, Generic[OwnSettings]):
    """A Hamiltonian, settings, and all that has been found so far. Each method is a subclass.

    Attributes:
        store: Where checkpoints go. Without one they are only kept in memory.
        seconds: The time spent solving, over all resumptions.
        stop_reason: As in ``Result``.
        notes: The warnings that were given on the way. Those on the final state are made with the result.
        successor: The method to which this run hands over once its stages are done, if any.
    """

    def __init__(self, hamiltonian: Hamiltonian, settings: OwnSettings, store: Store | None = None) -> None:
        self.hamiltonian = hamiltonian
        self.settings = settings
        self.store = store
        self.seconds = 0.0
        self.stop_reason: str | None = None
        self.notes: list[str] = []
        self.successor: str | None = None
        self._clock = time.monotonic()

    @abstractmethod
    def list_stages(self, execution: Execution) -> list[Stage]:
        """Return all the stages that the settings ask for, in order."""

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """Return the fields of ``Result`` that the method has found. ``excited`` may list further such."""

    def prepare(self) -> None:
        """Refuse a new run's Hamiltonian, or adapt it, before the workers get it."""

    def take_ansatz(self, module: object) -> None:
        """Train a researcher's own wave function in place of the method's, or refuse it."""
        raise InputError("an ansatz of your own needs method=vmc")

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        """Read the method's last good checkpoints, and what ``describe_status`` wrote."""

    def describe_status(self) -> dict[str, Any]:
        """Return the JSON values that the method adds to the store's status."""
        return {}

    def revise(self, settings: OwnSettings, *, train: bool) -> None:
        """Take or refuse the settings with which a stored run is to go on. ``train`` is ``Execution``'s."""
        if not train and not self.iteration:
            raise InputError("it has no state to refine yet; go on with it by `anqs resume` first")
        self.settings = settings

    @classmethod
    def estimate_load(cls, settings: OwnSettings, sector_size: int | None) -> int:
        """Return the work of a step, as a number of determinants, to size an adaptive cluster."""
        return 1

    def require_room(self, *, is_remote: bool, is_gpu: bool) -> None:
        """Refuse a run whose arrays cannot fit in this process, given where the workers are."""

    @property
    def history(self) -> History:
        """A row for each iteration, up to the last checkpoint."""
        return History()

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return len(self.history)

    def execute(self, execution: Execution) -> None:
        """Do whatever the settings ask for and the run lacks."""
        self._clock, is_stopped = time.monotonic(), False
        for work, is_interruptible, is_closing in self.list_stages(execution):
            if is_closing or not is_stopped:
                try:
                    with execution.allow_stop() if is_interruptible else nullcontext():
                        work(execution)
                except StoppedError:
                    is_stopped = True
        self.stop_reason = execution.stop.reason if is_stopped else execution.ending
        # A stage may have ended early, since its next step would not fit.
        if self.stop_reason == "time_limit":
            execution.stop.reason = execution.stop.reason or "time_limit"
        self._book_time()
        self.save_status()

    def drive(
        self,
        execution: Execution,
        method: Method[Checkpoint],
        save: Callable[[Checkpoint], None],
        *,
        reserve: int = 0,
    ) -> None:
        """Advance a method until it ends or the run is to stop, and save it now and then, whatever the end.

        Args:
            execution: Gives the workers.
            method: The iterations to advance.
            save: Stores one of its checkpoints. After a failure it gets the last one that the host holds.
            reserve: Stop early enough to leave the time of so many steps, for the stages that follow.
        """
        coordinator, stop = execution.coordinator, execution.stop
        saved_at, durations = time.monotonic(), [0.0]
        try:
            while not method.is_finished() and not stop.is_due(CLOSING_SECONDS + reserve * min(durations)):
                began = time.monotonic()
                progress = method.advance(coordinator)
                durations = [durations[-1], time.monotonic() - began]
                if method.is_checkpoint_due() or began > saved_at + _CHECKPOINT_SECONDS:
                    save(method.collect(coordinator, recover=True))
                    saved_at = time.monotonic()
                if progress is not None:
                    execution.report(progress)
            last = method.collect(coordinator, recover=True)
        except RunError:
            with suppress(RunError):  # If the disk is the cause, the first error says so.
                save(method.collect(coordinator, recover=False))
            raise
        save(last)

    def warn(self, *notes: str) -> None:
        """Log warnings, and keep them for the result."""
        for note in notes:
            if note not in self.notes:
                logger.warning("%s", note)
                self.notes.append(note)

    def save(self, name: str, make_snapshot: Callable[[], Snapshot], number: int | None = None) -> None:
        """Write a record, or with a number a checkpoint of a series, and mark the run as under way."""
        self.stop_reason = None
        self._book_time()
        if self.store is not None and number is None:
            self.store.save(name, make_snapshot())
        elif self.store is not None and number is not None:
            self.store.save_checkpoint(name, number, make_snapshot())
        self.save_status()

    def change_hamiltonian(self, hamiltonian: Hamiltonian, coordinator: Coordinator) -> None:
        """Go on with the same operator over other orbitals."""
        self.hamiltonian = hamiltonian
        coordinator.change_hamiltonian(
            bind(Worker.load, Hamiltonian(hamiltonian.operator, hamiltonian.sector))
        )
        self.save(RECORD, lambda: pack_hamiltonian(hamiltonian))

    def save_status(self) -> None:
        """Write the time, the notes, and the settings that have changed since the store was made."""
        if self.store is not None:
            original = self.store.settings
            # A dump leaves out some settings at their defaults, and going back to one is a change too.
            present = {name: value for name, value in self.settings if name in original}
            present |= self.settings.model_dump()
            changes = {name: value for name, value in present.items() if value != original.get(name)}
            values = {name: getattr(self, name) for name in ("iteration", "stop_reason", "seconds", "notes")}
            self.store.save(
                "status", Snapshot(values=values | {"changes": changes, **self.describe_status()})
            )

    def _book_time(self) -> None:
        before, self._clock = self._clock, time.monotonic()
        self.seconds += self._clock - before
