"""The stages of a run of the paper's method."""

import logging
from contextlib import suppress
from dataclasses import replace

import numpy as np

from anqs_dist.methods.anqs.seeding import sample_space
from anqs_dist.methods.anqs.start import TrainedNetwork, start_network
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.sci.diagonalisation import diagonalise_sector, diagonalise_state
from anqs_dist.methods.sci.refinement import Correction, Refinement, SelectedCI
from anqs_dist.methods.sci.rounds import GROWTH
from anqs_dist.methods.sci.shortfall import Shortfall, look_beyond
from anqs_dist.methods.sharded_state import examine_state
from anqs_dist.methods.state import State
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.notes import is_spread
from anqs_dist.solver.result import Network
from anqs_dist.solver.run import Run
from anqs_dist.solver.workers import count_affordable

logger = logging.getLogger(__name__)

# A stopped run ends with so many steps of Davidson's method, which cost about two iterations.
_CLOSING_PRODUCTS = 12
# Training leaves the time of so many iterations for that.
_CLOSING_ITERATIONS = 4
# A sector up to so many times a state's size costs no more to diagonalise whole than the training did.
_WHOLE_FACTOR, _MOST_LISTED = 4, 10**6


class AnqsRun(Run[AnqsRecord]):
    """Screening, training, diagonalisation, and then any refinement."""

    def execute(self, *, train: bool = True, initial: Network | None = None) -> None:
        """Do whatever the settings ask for and the record lacks."""
        record = self.record
        try:
            training = record.training or self._start(
                initial if isinstance(initial, TrainedNetwork) else None
            )
            if train:
                training = self._train(training)
            self._diagonalise(training)
            if record.settings.roots == 1:  # Several are refined together, by a ``RootsRun``.
                with self._allow_stop():
                    self._go_beyond(training)
            if not train and record.stop_reason in (None, "time_limit", "signal"):
                record.stop_reason = "converged" if training.schedule.converged else "iterations"
        except StoppedError:
            record.stop_reason = self.stop.reason
        self._book_time()
        record.save_status()

    def _go_beyond(self, training: TrainingCheckpoint) -> None:
        settings = self.record.settings
        if settings.accuracy:
            self._reach_accuracy(training, settings.accuracy)
        else:
            if settings.determinants:
                self._refine(training, settings.determinants)
            self._look_beyond(training)
        if settings.pt2:
            self._correct(training)

    def _start(self, initial: TrainedNetwork | None) -> TrainingCheckpoint:
        record, settings = self.record, self.record.settings
        verdict = self._screen()
        hamiltonian = replace(record.hamiltonian, sector=verdict.sector)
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
            state = diagonalise_state(*problem, noise_seed=record.settings.seed)
            is_whole = len(state.determinants) == training.ansatz.masks.size
            if is_whole and record.bound and training.spin.penalise(state) > record.bound.energy + 1e-7:
                # The network has left the lowest block of an undeclared symmetry, which noise overlaps.
                noise = np.random.default_rng(0).normal(size=len(state.determinants))
                state = diagonalise_state(self.coordinator, replace(state, coefficients=noise), *problem[2:])
            record.save_subspace(state, final=True)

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

    def _look_beyond(self, training: TrainingCheckpoint) -> None:
        """Estimate what the final state lacks, unless that is known."""
        record, state = self.record, self.record.choose_state()
        if state is None or (record.bound and record.bound.is_exact):
            return
        # Only smaller states that were worse say anything of the trend.
        size = len(state.determinants)
        record.shortfalls = [
            each for each in record.shortfalls if each.size < size and each.energy > state.energy
        ]
        record.shortfalls.append(self._measure_shortfall(training, state))

    def _measure_shortfall(self, training: TrainingCheckpoint, state: State) -> Shortfall:
        sector, spin, settings = training.ansatz.sector, training.spin, self.record.settings
        if len(state.determinants) == training.ansatz.masks.size:
            return Shortfall(state.energy, 0.0, is_exact=True)
        is_near = training.ansatz.masks.size <= _WHOLE_FACTOR * len(state.determinants)
        if is_near and is_spread(state) and sector.bound_size() <= _MOST_LISTED:
            whole = diagonalise_sector(self.coordinator, state, sector, spin)
            if spin.is_pure(whole):
                return Shortfall(state.energy, state.energy - whole.energy, is_exact=True)
        thorough = settings.accuracy is not None or len(state.determinants) <= settings.samples
        step = bind(look_beyond, sector, spin, settings.seed, thorough=thorough)
        return examine_state(self.coordinator, state, step)

    def _reach_accuracy(self, training: TrainingCheckpoint, accuracy: float) -> None:
        """Refine to ever larger sizes, as far as ``determinants`` and the memory allow."""
        record, size = self.record, 0
        self._look_beyond(training)
        while not record.assess().meets(accuracy) and (state := record.choose_state()):
            room = count_affordable(self.coordinator, training.ansatz.sector.n_qubits)
            limit = min(record.settings.determinants or room, room, training.ansatz.masks.size)
            if (held := max(size, len(state.determinants))) >= limit:
                record.stop_reason = "memory" if limit == room else "determinants"
                return
            size = min(int(limit), round(GROWTH * held))
            self._refine(training, size)
            self._look_beyond(training)

    def _improve(self, method: SelectedCI) -> None:
        record = self.record
        record.refinement = method.refinement

        def save(refinement: Refinement) -> None:
            if refinement is not record.refinement:
                record.save_refinement(refinement)

        self._drive(method, save)
        if not method.is_finished():
            raise StoppedError("stopped between two rounds")
