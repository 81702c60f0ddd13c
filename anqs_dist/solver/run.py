"""One sitting of a run, whatever its method: advancing, saving and stopping."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Generic, TypeVar

from anqs_dist.errors import RunError
from anqs_dist.methods.interface import Listener, Method
from anqs_dist.methods.interface import Progress as Progress
from anqs_dist.methods.sci.screening import Verdict, screen_sectors
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.stopping import StopRequest

logger = logging.getLogger(__name__)

Checkpoint = TypeVar("Checkpoint")
Record = TypeVar("Record", bound=RunRecord)

_CHECKPOINT_SECONDS = 600
CLOSING_SECONDS = 1.5
"""What it takes to write a last checkpoint and the result."""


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

        It is stopped early if there is no time left for ``reserve`` more steps and for closing.
        """
        saved_at, durations = time.monotonic(), [0.0]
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
        """Find the sector of the wanted state, and keep what that shows of its energy."""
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
