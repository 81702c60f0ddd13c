"""The stages of a run, each picking up wherever its record stands."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.errors import RunError
from anqs_dist.methods.anqs.start import start_network
from anqs_dist.methods.anqs.training import Training
from anqs_dist.methods.sci.refinement import Refinement, iterate_corrections, iterate_rounds, sample_space
from anqs_dist.methods.sci.screening import screen_sectors
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import WaitStoppedError
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import TrainedNetwork
from anqs_dist.solver.stopping import StopRequest

logger = logging.getLogger(__name__)

_CHECKPOINT_SECONDS = 600
# What stopping takes: a checkpoint, then a short diagonalisation that costs about two iterations.
_CLOSING_SECONDS, _CLOSING_ITERATIONS, _CLOSING_PRODUCTS = 1.5, 4, 12


class Progress(NamedTuple):
    """What a callback is told after each step.

    Attributes:
        stage: ``screening``, ``training``, ``subspace``, ``refinement`` or ``pt2``.
        done: Iterations in training, determinants in refinement.
        total: How many are planned, or None if the stage ends by its own rule.
        energy: The network's energy at this iteration, or the refined energy of this round.
        expected: The iterations in all that convergence will probably take at least.
    """

    stage: str
    done: int = 0
    total: int | None = None
    energy: float | None = None
    expected: int = 0


class _StoppedError(Exception):
    """Leaves a stage that cannot be checkpointed halfway."""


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
                self._train(training)
            self._diagonalise(training)
            if record.settings.determinants:
                self._refine(training, record.settings.determinants)
            if record.settings.pt2:
                self._correct(training)
            if not train and record.stop_reason not in ("converged", "iterations"):
                record.stop_reason = "converged" if training.schedule.converged else "iterations"
        except (_StoppedError, WaitStoppedError):
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _start(self, initial: TrainedNetwork | None) -> Training:
        record = self.record
        self._report(Progress("screening"))
        with self._allow_stop():
            verdict = screen_sectors(self.coordinator, record.hamiltonian, record.settings)
        for note in verdict.notes:
            logger.warning("%s", note)
        hamiltonian = replace(record.hamiltonian, sector=verdict.sector)
        record.notes = list(verdict.notes)
        record.training = Training(
            *start_network(hamiltonian, record.settings, initial), verdict.spin, record.settings
        )
        return record.training

    def _train(self, training: Training) -> None:
        record, settings = self.record, self.record.settings
        saved, saved_at, durations = training.iteration, time.monotonic(), [0.0]
        try:
            while not (reason := self._find_reason_to_end(training, min(durations[-2:]))):
                began, record.stop_reason = time.monotonic(), None
                row = training.step(self.coordinator)
                record.subspace = None
                durations = [durations[-1], time.monotonic() - began]
                if (
                    training.iteration % settings.checkpoint_every == 0
                    or began > saved_at + _CHECKPOINT_SECONDS
                ):
                    self._checkpoint()
                    saved, saved_at = training.iteration, time.monotonic()
                self._report(
                    Progress(
                        "training",
                        training.iteration,
                        settings.iterations,
                        row["energy"],
                        training.expect_iterations(),
                    )
                )
        except RunError:
            with suppress(RunError):  # If the disk is the cause, the first error says so.
                self._checkpoint()
            raise
        record.stop_reason = reason
        if training.iteration > saved:
            self._checkpoint()
        if reason == "iterations" and settings.iterations is None:
            logger.warning("The network has not converged in max_iterations = %d.", settings.max_iterations)

    def _find_reason_to_end(self, training: Training, duration: float) -> str | None:
        settings = self.record.settings
        if settings.iterations is None and training.schedule.converged:
            return "converged"
        if training.iteration >= (settings.iterations or settings.max_iterations):
            return "iterations"
        return (
            self.stop.reason if self.stop.is_due(_CLOSING_SECONDS + _CLOSING_ITERATIONS * duration) else None
        )

    def _diagonalise(self, training: Training) -> None:
        record = self.record
        if training.best is None or (record.subspace is not None and record.subspace_is_final):
            if self.stop.reason:
                raise _StoppedError
            return
        self._report(Progress("subspace"))
        spaces, state = self._get_spaces(training), training.best.state
        if self.stop.is_due():
            solution = spaces.finish(state.determinants, state.coefficients, max_products=_CLOSING_PRODUCTS)
            record.save_subspace(solution.state, final=False)
            raise _StoppedError
        # A trace of noise reaches a lower state that a symmetry of the network's own would hide.
        noise = np.random.default_rng(record.settings.seed).normal(size=len(state.coefficients))
        with self._allow_stop():
            solution = spaces.finish(state.determinants, state.coefficients * (1 + 0.01 * noise))
        record.save_subspace(solution.state, final=True)

    def _refine(self, training: Training, size: int) -> None:
        record, spaces = self.record, self._get_spaces(training)
        if training.best is None or record.subspace is None:
            return
        self._report(Progress("refinement", 0, size))
        with self._allow_stop():
            if (begun := record.find_refinement(size)) is None:
                known = training.spin.choose(
                    [record.subspace, *([record.refinement.state] if record.refinement else [])]
                )
                parameters, seed = training.best.parameters, record.settings.seed
                state = sample_space(spaces, training.ansatz, parameters, known, size=size, seed=seed)
                begun = Refinement(state, size, training.iteration)
                record.save_refinement(begun)
            record.refinement = begun
            for refinement in iterate_rounds(spaces, begun):
                record.save_refinement(refinement)
                state = refinement.state
                self._report(Progress("refinement", len(state.determinants), size, state.energy))

    def _correct(self, training: Training) -> None:
        """Add PT2 to the refined state, or to the subspace state if that is the better."""
        record, refinement, subspace = self.record, self.record.refinement, self.record.subspace
        if subspace is None:
            return
        if refinement is None or training.spin.choose([refinement.state, subspace]) is subspace:
            refinement = record.find_refinement(0) or Refinement(
                subspace, 0, training.iteration, rounds_left=0
            )
        record.refinement = refinement
        if refinement.extrapolation is None:
            self._report(Progress("pt2"))
            with self._allow_stop():
                for corrected in iterate_corrections(
                    self._get_spaces(training), refinement, seed=record.settings.seed
                ):
                    record.save_refinement(corrected)

    def _report(self, progress: Progress) -> None:
        if self.listener is not None:
            self.listener(progress)

    def _get_spaces(self, training: Training) -> Subspaces:
        return Subspaces(self.coordinator, training.ansatz.sector, training.spin)

    @contextmanager
    def _allow_stop(self) -> Iterator[None]:
        """Leave a stage between two calls to the workers if the run is to stop."""

        def check() -> None:
            if self.stop.is_due(_CLOSING_SECONDS):
                raise _StoppedError

        self.coordinator.before_call = check
        try:
            yield
        finally:
            self.coordinator.before_call = None

    def _checkpoint(self) -> None:
        self._book_time()
        self.record.save_training()

    def _book_time(self) -> None:
        before, self._clock = self._clock, time.monotonic()
        self.record.seconds += self._clock - before
