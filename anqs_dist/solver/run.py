"""The stages of a run, each picking up wherever its record stands."""

import logging
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from typing import TypeVar

from anqs_dist.errors import RunError
from anqs_dist.methods.anqs.seeding import sample_space
from anqs_dist.methods.anqs.start import TrainedNetwork, start_network
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.interface import Method
from anqs_dist.methods.interface import Progress as Progress
from anqs_dist.methods.sci.diagonalisation import diagonalise_state
from anqs_dist.methods.sci.refinement import Correction, Refinement, SelectedCI
from anqs_dist.methods.sci.screening import screen_sectors
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import StoppedError
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.stopping import StopRequest

logger = logging.getLogger(__name__)

Checkpoint = TypeVar("Checkpoint")

_CHECKPOINT_SECONDS = 600
# What stopping takes: a checkpoint, then a short diagonalisation that costs about two iterations.
_CLOSING_SECONDS, _CLOSING_ITERATIONS, _CLOSING_PRODUCTS = 1.5, 4, 12


@dataclass
class Run:
    """One sitting of a run, on one set of workers."""

    record: RunRecord
    coordinator: Coordinator
    stop: StopRequest
    listener: Callable[[Progress], object] | None

    def __post_init__(self) -> None:
        self._clock = time.monotonic()

    def execute(self, *, train: bool = True, initial: TrainedNetwork | None = None) -> None:
        """Do whatever the settings ask for and the record lacks."""
        record = self.record
        try:
            training = record.training or self._start(initial)
            if train:
                training = self._train(training)
            self._diagonalise(training)
            with self._allow_stop():
                if record.settings.determinants:
                    self._refine(training, record.settings.determinants)
                if record.settings.pt2:
                    self._correct(training)
            if not train and record.stop_reason not in ("converged", "iterations"):
                record.stop_reason = "converged" if training.schedule.converged else "iterations"
        except StoppedError:
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _drive(
        self, method: Method[Checkpoint], save: Callable[[Checkpoint], None], *, reserve: int = 0
    ) -> None:
        """Advance a method until it ends, and save it now and then, and whatever the end.

        It is stopped early if there is no time left for ``reserve`` more steps and for closing.
        """
        saved_at, durations = time.monotonic(), [0.0]
        try:
            while not method.is_finished() and not self.stop.is_due(
                _CLOSING_SECONDS + reserve * min(durations)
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

    def _start(self, initial: TrainedNetwork | None) -> TrainingCheckpoint:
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
        hamiltonian = replace(record.hamiltonian, sector=verdict.sector)
        record.notes = list(verdict.notes)
        record.training = TrainingCheckpoint(*start_network(hamiltonian, settings, initial), verdict.spin)
        return record.training

    def _train(self, start: TrainingCheckpoint) -> TrainingCheckpoint:
        record, settings = self.record, self.record.settings
        method = Training(start, settings)

        def save(training: TrainingCheckpoint) -> None:
            if training is not record.training:
                self._book_time()
                record.save_training(training)

        with suppress(StoppedError):  # The checkpoint is still worth diagonalising, if a worker is left.
            self._drive(method, save, reserve=_CLOSING_ITERATIONS)
        training = record.training or start
        if not method.is_finished() or training.iteration < len(method.history):
            record.stop_reason = self.stop.reason
        elif settings.iterations is None and training.schedule.converged:
            record.stop_reason = "converged"
        else:
            record.stop_reason = "iterations"
            if settings.iterations is None:
                logger.warning(
                    "The network has not converged in max_iterations = %d.", settings.max_iterations
                )
        record.save_status()
        return training

    def _diagonalise(self, training: TrainingCheckpoint) -> None:
        record = self.record
        if training.best is None or (record.subspace is not None and record.subspace_is_final):
            if self.stop.reason:
                raise StoppedError("stopped before the diagonalisation")
            return
        self._report(Progress("subspace"))
        problem = (self.coordinator, training.best.state, training.ansatz.sector, training.spin)
        if self.stop.is_due():
            record.save_subspace(diagonalise_state(*problem, max_products=_CLOSING_PRODUCTS), final=False)
            raise StoppedError("stopped after a short diagonalisation")
        with self._allow_stop():
            record.save_subspace(diagonalise_state(*problem, noise_seed=record.settings.seed), final=True)

    def _refine(self, training: TrainingCheckpoint, size: int) -> None:
        record, ansatz, spin = self.record, training.ansatz, training.spin
        if training.best is None or record.subspace is None:
            return
        self._report(Progress("refinement", 0, size))
        if (begun := record.find_refinement(size)) is None:
            known = spin.choose([record.subspace, *([record.refinement.state] if record.refinement else [])])
            parameters, seed = training.best.parameters, record.settings.seed
            state = sample_space(self.coordinator, ansatz, parameters, spin, known, size=size, seed=seed)
            begun = Refinement(state, size, training.iteration)
            record.save_refinement(begun)
        self._improve(SelectedCI(begun, ansatz.sector, spin))

    def _correct(self, training: TrainingCheckpoint) -> None:
        """Add PT2 to the refined state, or to the subspace state if that is the better."""
        record, refinement, subspace = self.record, self.record.refinement, self.record.subspace
        if subspace is None:
            return
        if refinement is None or training.spin.choose([refinement.state, subspace]) is subspace:
            refinement = record.find_refinement(0) or Refinement(
                subspace, 0, training.iteration, rounds_left=0
            )
        if refinement.extrapolation is None:
            self._report(Progress("pt2"))
        self._improve(Correction(refinement, training.ansatz.sector, training.spin, record.settings.seed))

    def _improve(self, method: SelectedCI) -> None:
        record = self.record
        record.refinement = method.refinement

        def save(refinement: Refinement) -> None:
            if refinement is not record.refinement:
                record.save_refinement(refinement)

        self._drive(method, save)
        if not method.is_finished():
            raise StoppedError("stopped between two rounds")

    def _report(self, progress: Progress) -> None:
        if self.listener is not None:
            self.listener(progress)

    def _allow_stop(self) -> AbstractContextManager[None]:
        """Leave a step at its next collective if the run is to stop."""
        return self.coordinator.allow_interruption(lambda: self.stop.is_due(_CLOSING_SECONDS))

    def _book_time(self) -> None:
        before, self._clock = self._clock, time.monotonic()
        self.record.seconds += self._clock - before
