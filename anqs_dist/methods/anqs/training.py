"""The coordinator's side of training.

The network and its optimiser live on the workers, and a part of them dies with any worker. So the coordinator
holds a recent checkpoint, and after a loss it replays the iterations since then with the same random numbers.
"""

import copy
import logging
import math
import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import make_key
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.errors import RunError
from anqs_dist.kernels.external import join_terms
from anqs_dist.methods.anqs.batch import Draw, Survey
from anqs_dist.methods.anqs.iteration import Best, Measurement, collect_learner, iterate, start_learner
from anqs_dist.methods.anqs.sampling import SamplerState, draw_adaptive_batch, draw_batch
from anqs_dist.methods.anqs.settings import TrainingSettings
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.state import SpinControl
from anqs_dist.optimize.schedule import Schedule
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.descent import OptimizerState, join_state, split_state
from anqs_dist.parallel.pool import Call, StoppedError, bind
from anqs_dist.parallel.worker import Worker

logger = logging.getLogger(__name__)

# Iterations over which progress is judged. The energy gradient is much slower than the teacher.
_WINDOWS = {"teacher": 25, "energy": 500}
# The coordinator renews its checkpoint after so many seconds, or sooner as long as that moves no more than so
# many bytes an iteration.
_REPLAY_SECONDS, _CHECKPOINT_BYTES = 30.0, 250_000
# A run that has been told to stop still replays so much.
_LAST_REPLAY_SECONDS = 3.0


@dataclass(frozen=True)
class TrainingCheckpoint:
    """Everything that the next iteration depends on, on the host."""

    ansatz: AutoregressiveAnsatz
    parameters: np.ndarray
    spin: SpinControl
    optimizer: OptimizerState = field(default_factory=dict)
    best: Best | None = None
    sampler: SamplerState = field(default_factory=SamplerState)
    schedule: Schedule = field(default_factory=Schedule)
    history: History = field(default_factory=History)

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return len(self.history)


class Training:
    """The paper's method as a ``Method``, whose steps are iterations.

    Attributes:
        history: Up to the last iteration.
    """

    def __init__(self, checkpoint: TrainingCheckpoint, settings: TrainingSettings) -> None:
        self._settings = settings
        self._saved = checkpoint
        self._go_back()

    def _go_back(self) -> None:
        self._sampler = self._saved.sampler
        self._schedule = copy.deepcopy(self._saved.schedule)
        self.history = self._saved.history.copy()

    def is_finished(self) -> bool:
        settings = self._settings
        if settings.iterations is None and self._schedule.converged:
            return True
        return len(self.history) >= (settings.iterations or settings.max_iterations)

    def advance(self, coordinator: Coordinator) -> Progress:
        target = len(self.history) + 1
        self._reach(coordinator, target, keep=False)
        if coordinator.pool.is_remote and self._is_saved_stale():
            self.collect(coordinator, recover=True)
        expected = target + self._schedule.count_remaining(length=_WINDOWS[self._settings.update])
        return Progress(
            "training", target, self._settings.iterations, self.history.get_last("energy"), expected
        )

    def is_checkpoint_due(self) -> bool:
        return len(self.history) % self._settings.checkpoint_every == 0

    def collect(self, coordinator: Coordinator, *, recover: bool) -> TrainingCheckpoint:
        if recover:
            self._reach(coordinator, len(self.history), keep=True)
        elif coordinator.pool.is_intact():
            with suppress(RunError):
                self._fetch(coordinator)
        return self._saved

    def _reach(self, coordinator: Coordinator, target: int, *, keep: bool) -> None:
        """Bring the workers to the end of an iteration, and the checkpoint too if it is to be kept.

        A replay renews the checkpoint as it goes, so that losses in quick succession cannot stall it.
        """
        seconds = self.history.get_last("seconds")

        def work() -> None:
            if coordinator.resident is not self:
                self._restore(coordinator)
            if (
                coordinator.should_stop()
                and seconds - self.history.get_last("seconds") > _LAST_REPLAY_SECONDS
            ):
                logger.warning("There is no time to replay the iterations after %d.", len(self.history))
                raise StoppedError("stopped in a replay")
            if len(self.history) < target:
                self._iterate(coordinator)
            if keep or len(self.history) < target:
                self._fetch(coordinator)

        while (self._saved.iteration if keep else len(self.history)) < target:
            coordinator.attempt(work, save=lambda: self._fetch(coordinator))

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
            ipr=sum(shard.ipr for shard in shards),
            n_determinants=first.size,
            n_pairs=sum(shard.n_pairs for shard in shards),
            n_network_rows=sum(shard.n_network_rows for shard in shards),
            workers=coordinator.n_workers,
        )

    def _restore(self, coordinator: Coordinator) -> None:
        """Put the coordinator and the workers where the checkpoint stands."""
        saved, settings = self._saved, self._settings
        self._go_back()
        coordinator.resident = None
        best_rank = saved.spin.rank(saved.best.state) if saved.best else math.inf
        parts = split_state(saved.optimizer, saved.ansatz, settings.optimizer, coordinator.n_workers)
        coordinator.scatter(
            [
                bind(start_learner, saved.ansatz, settings, saved.spin, saved.parameters, own, best_rank)
                for own in parts
            ]
        )
        coordinator.resident = self

    def _is_saved_stale(self) -> bool:
        saved = self._saved
        arrays = [
            saved.parameters,
            *saved.optimizer.values(),
            *(saved.best.state.terms if saved.best else ()),
        ]
        allowance = _CHECKPOINT_BYTES * (len(self.history) - saved.iteration)
        is_cheap = sum(array.nbytes for array in arrays) <= allowance
        replay_seconds = self.history.get_last("seconds") - saved.history.get_last("seconds")
        return is_cheap or not saved.iteration or replay_seconds > _REPLAY_SECONDS

    def _fetch(self, coordinator: Coordinator) -> None:
        """Renew the checkpoint from the workers, if they are ahead of it."""
        if coordinator.resident is not self or len(self.history) == self._saved.iteration:
            return
        costs = coordinator.measure_costs()
        shards = coordinator.broadcast(bind(collect_learner))
        best = self._saved.best
        if news := [shard.best for shard in shards if shard.best]:
            determinants, coefficients = join_terms([each.state.terms for each in news], np)
            state = replace(news[0].state, determinants=determinants, coefficients=coefficients)
            best = Best(state, news[0].parameters)
        self.history.add_checkpoint(coordinator.measure_costs().since(costs))
        self._saved = replace(
            self._saved,
            parameters=shards[0].parameters,
            optimizer=join_state([shard.optimizer for shard in shards]),
            best=best,
            sampler=self._sampler,
            schedule=copy.deepcopy(self._schedule),
            history=self.history.copy(),
        )
