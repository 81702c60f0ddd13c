"""The coordinator's side of training."""

import copy
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.errors import RunError
from anqs_dist.kernels.external import join_terms
from anqs_dist.kernels.rows import make_key
from anqs_dist.methods.anqs.batch import Draw, Survey
from anqs_dist.methods.anqs.iteration import Best, Measurement, collect_learner, iterate, start_learner
from anqs_dist.methods.anqs.sampling import SamplerState, draw_adaptive_batch, draw_batch
from anqs_dist.methods.anqs.settings import AnqsSettings
from anqs_dist.methods.ci_expansion import SpinControl
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.replay import ReplayedTraining
from anqs_dist.optimize.schedule import Schedule
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.descent import OptimizerState, join_state, split_state
from anqs_dist.parallel.pool import Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.storage.codec import INLINE, UNSTORED

# Iterations over which progress is judged. The energy gradient is much slower than the teacher.
_WINDOWS = {"teacher": 25, "energy": 500}


@dataclass(frozen=True)
class TrainingCheckpoint:
    """Everything that the next iteration depends on, on the host.

    Attributes:
        parameters: The network's, flat.
        optimizer: The optimiser's state; empty before the first iteration.
        best: The lowest state on any batch so far, and the parameters that gave it.
        sampler: The threshold and the cuts for the next batch.
        schedule: The decay of the learning rate, and whether training has converged.
    """

    ansatz: AutoregressiveAnsatz = field(metadata=UNSTORED)
    parameters: np.ndarray
    spin: SpinControl
    optimizer: OptimizerState = field(default_factory=dict)
    best: Best | None = None
    sampler: SamplerState = field(default_factory=SamplerState)
    schedule: Schedule = field(default_factory=Schedule)
    history: History = field(default_factory=History, metadata=INLINE)

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return len(self.history)

    @property
    def n_bytes(self) -> int:
        """About its size."""
        arrays = [self.parameters, *self.optimizer.values(), *(self.best.state.terms if self.best else ())]
        return sum(array.nbytes for array in arrays)


class Training(ReplayedTraining[TrainingCheckpoint]):
    """The paper's method as a ``Method``, whose steps are iterations."""

    def __init__(self, checkpoint: TrainingCheckpoint, settings: AnqsSettings) -> None:
        super().__init__(checkpoint)
        self._settings = settings

    def _go_back(self) -> None:
        super()._go_back()
        self._sampler = self._saved.sampler
        self._schedule = copy.deepcopy(self._saved.schedule)

    def is_finished(self) -> bool:
        settings = self._settings
        if settings.iterations is None and self._schedule.converged:
            return True
        return len(self.history) >= (settings.iterations or settings.max_iterations)

    def advance(self, coordinator: Coordinator) -> Progress:
        self._go_on(coordinator)
        done = len(self.history)
        expected = done + self._schedule.count_remaining(length=_WINDOWS[self._settings.update])
        return Progress(
            "training", done, self._settings.iterations, self.history.get_last("energy"), expected
        )

    def is_checkpoint_due(self) -> bool:
        return len(self.history) % self._settings.checkpoint_every == 0

    def _iterate(self, coordinator: Coordinator) -> None:
        settings, ansatz, iteration = self._settings, self._saved.ansatz, len(self.history) + 1
        began, costs = time.perf_counter(), coordinator.measure_costs()
        rate = settings.learning_rate
        if settings.learning_rate_decay:
            rate *= self._schedule.compute_decay(iteration)

        def order(draw: Draw) -> Call[Worker, tuple[Survey, Measurement | None]]:
            return bind(iterate, draw, iteration=iteration, rate=rate)

        drawing = (coordinator, ansatz, self._sampler, order)
        samples, key = settings.count_samples(iteration), make_key(settings.seed, iteration)
        if settings.sampler == "gumbel":
            shards, sampler = draw_batch(*drawing, samples=samples, key=key)
        else:
            shards, sampler = draw_adaptive_batch(
                *drawing, samples=samples, key=key, growth=settings.adaptive_growth
            )
        first = shards[0]
        if first.fault:
            raise RunError(
                f"the {first.fault} of iteration {iteration} is not finite; try a lower learning rate"
            )
        self._sampler = sampler
        if samples == settings.samples:
            penalised = self._saved.spin.penalise(first)
            self._schedule.record(penalised, tolerance=settings.tolerance, length=_WINDOWS[settings.update])
        costs, duration = coordinator.measure_costs().since(costs), time.perf_counter() - began
        self.history.append(
            duration=duration,
            stages={"sample": duration - sum(first.stages.values()), **first.stages},
            costs=costs,
            energy=first.energy,
            s_squared=first.s_squared,
            ipr=first.ipr,
            n_determinants=first.size,
            n_pairs=sum(shard.n_pairs for shard in shards),
            n_network_rows=sum(shard.n_network_rows for shard in shards),
            workers=coordinator.n_workers,
        )

    def _upload(self, coordinator: Coordinator) -> None:
        saved, settings = self._saved, self._settings
        best_rank = saved.spin.rank(saved.best.state) if saved.best else math.inf
        parts = split_state(saved.optimizer, saved.ansatz, settings.optimizer, coordinator.n_workers)
        coordinator.scatter(
            [
                bind(start_learner, saved.ansatz, settings, saved.spin, saved.parameters, own, best_rank)
                for own in parts
            ]
        )

    def _download(self, coordinator: Coordinator) -> TrainingCheckpoint:
        shards = coordinator.broadcast(bind(collect_learner))
        best = self._saved.best
        if news := [shard.best for shard in shards if shard.best]:
            state = news[0].state.change_terms(join_terms([each.state.terms for each in news], np))
            best = Best(state, news[0].parameters)
        return replace(
            self._saved,
            parameters=shards[0].parameters,
            optimizer=join_state([shard.optimizer for shard in shards]),
            best=best,
            sampler=self._sampler,
            schedule=copy.deepcopy(self._schedule),
            history=self.history.copy(),
        )
