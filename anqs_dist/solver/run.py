"""A run from its start or resumption to its stop, whatever its method: advancing, saving and stopping."""

import logging
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from anqs_dist.errors import GpuError, GpuMemoryError, RunError
from anqs_dist.methods.interface import Listener, Method
from anqs_dist.methods.interface import Progress as Progress
from anqs_dist.methods.sci.screening import Verdict, screen_sectors
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.stopping import StopRequest

logger = logging.getLogger(__name__)

Checkpoint = TypeVar("Checkpoint")
Record = TypeVar("Record", bound=RunRecord)

# A checkpoint is stored at least this often, however slow the iterations.
_CHECKPOINT_SECONDS = 600
CLOSING_SECONDS = 1.5
"""The seconds that a time limit keeps back for writing a last checkpoint and the result."""


@contextmanager
def advise_resuming(record: RunRecord) -> Iterator[None]:
    """Add to the error of a GPU where the run now stands, and how to go on."""
    try:
        yield
    except (GpuError, GpuMemoryError) as error:
        advice = "The run had no store (--out), so it must start again, on another GPU or with --device cpu"
        if record.store is not None:
            advice = (
                f"The run is stored up to iteration {record.iteration}: go on with `anqs resume "
                f"{shlex.quote(str(record.store.path))}`, if need be on other GPUs or with --device cpu"
            )
        raise type(error)(f"{error}. {advice}") from error


@dataclass
class Run(Generic[Record]):
    """A record and a set of workers. A method adds its stages, which pick up wherever the record stands."""

    record: Record
    coordinator: Coordinator
    stop: StopRequest
    listener: Listener

    def __post_init__(self) -> None:
        self._clock = time.monotonic()

    def _drive(
        self, method: Method[Checkpoint], save: Callable[[Checkpoint], None], *, reserve: int = 0
    ) -> None:
        """Advance a method until it ends, and save it now and then, and whatever the end.

        Args:
            method: The training or refinement to advance.
            save: Stores one of its checkpoints. After a failure it gets the last one that the host holds.
            reserve: Stop early enough to leave the time of so many steps, for the stages that follow.
        """
        saved_at = time.monotonic()
        durations = [0.0]
        try:
            while not method.is_finished() and not self.stop.is_due(
                CLOSING_SECONDS + reserve * min(durations)
            ):
                began = time.monotonic()
                progress = method.advance(self.coordinator)
                durations = [durations[-1], time.monotonic() - began]
                if method.is_checkpoint_due() or began > saved_at + _CHECKPOINT_SECONDS:
                    save(method.collect(self.coordinator, recover=True))
                    saved_at = time.monotonic()
                if progress is not None:
                    self._report(progress)
            last = method.collect(self.coordinator, recover=True)
        except RunError:
            with suppress(RunError):  # If the disk is the cause, the first error says so.
                save(method.collect(self.coordinator, recover=False))
            raise
        save(last)

    def _screen(self) -> Verdict:
        """Find the symmetry sector and spin of the wanted state, and keep the bound on its energy."""
        record, settings = self.record, self.record.settings
        self._report(Progress("screening"))
        with self._allow_stop():
            verdict = screen_sectors(
                self.coordinator,
                record.hamiltonian,
                spin_penalty=settings.spin_penalty,
                screening=settings.screening,
            )
        for note in verdict.notes:
            logger.warning("%s", note)
        record.notes, record.bound = list(verdict.notes), verdict.bound
        return verdict

    def _report(self, progress: Progress) -> None:
        if self.listener is not None:
            self.listener(progress)

    def _allow_stop(self) -> AbstractContextManager[None]:
        """Leave a step at its next collective if the run is to stop."""
        return self.coordinator.allow_interruption(lambda: self.stop.is_due(CLOSING_SECONDS))

    def _book_time(self) -> None:
        before, self._clock = self._clock, time.monotonic()
        self.record.seconds += self._clock - before
