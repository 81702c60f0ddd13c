"""The coordinator's side of training: the schedule, and the checkpoints."""

import logging
import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.errors import RunError
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.replay import ReplayedTraining
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.learner import OPTIMIZER, LearnerState, iterate, read_learner, start_learner
from anqs_dist.methods.vmc.network import SampledNetwork
from anqs_dist.methods.vmc.own_ansatz import ModuleAnsatz
from anqs_dist.methods.vmc.sampler import deal_chains
from anqs_dist.methods.vmc.settings import VmcSettings
from anqs_dist.parallel.coordinator import Coordinator, Costs
from anqs_dist.parallel.descent import join_state, split_state
from anqs_dist.parallel.pool import bind
from anqs_dist.storage.codec import INLINE, stored_as

logger = logging.getLogger(__name__)

# The schedule's length if neither iterations nor a time limit are given.
_PLANNED_ITERATIONS = 2000
_WARM_UP_ITERATIONS = 30
_DECAY_ITERATIONS = 1000
# One call to remote workers does as many iterations as fit in so many seconds, up to so many.
_CALL_SECONDS = 2.0
_CALL_ITERATIONS = 10
_MOST_DIVERGENCES = 12


@dataclass(frozen=True)
class VmcCheckpoint:
    """Everything that the next iteration depends on, on the host.

    Attributes:
        ansatz, fillings, rotation: Those of ``SampledNetwork``.
        state: That of all workers together.
        progress: The part of the schedule that has passed, from 0 to 1.
        history: The iterations so far.
    """

    ansatz: BackflowAnsatz | ModuleAnsatz = field(metadata=stored_as("architecture"))
    fillings: np.ndarray
    state: LearnerState = field(metadata=INLINE)
    progress: float = 0.0
    history: History = field(default_factory=History, metadata=INLINE)
    rotation: np.ndarray | None = None

    @classmethod
    def begin(cls, network: SampledNetwork, n_chains: int, control: Control) -> "VmcCheckpoint":
        """Start from a network, whose chains are repeated or cut to the wanted number."""
        ansatz, parameters, chains, fillings, rotation, _ = network
        chains, ones = np.resize(chains, (n_chains, chains.shape[1])), np.ones(n_chains)
        state = LearnerState(parameters, parameters, {}, control, chains, ones, 0 * ones)
        return cls(ansatz, fillings, state, rotation=rotation)

    @property
    def network(self) -> SampledNetwork:
        """The network after the last step, with its chains."""
        return SampledNetwork(
            self.ansatz,
            self.state.parameters,
            self.state.chains,
            self.fillings,
            self.rotation,
            self.state.group,
        )

    @property
    def n_bytes(self) -> int:
        """The approximate size of its arrays."""
        state = self.state
        arrays = (state.chains, *state.optimizer.values())
        return 2 * state.parameters.nbytes + sum(each.nbytes for each in arrays)


class VmcTraining(ReplayedTraining[VmcCheckpoint]):
    """A ``Method`` whose steps fall to zero as the iterations or the time run out, whichever is first.

    Args:
        checkpoint: Where to start.
        settings: The run's.
        seconds: The time for training, from now.

    Raises:
        RunError: From ``advance``, when training has diverged too often.
    """

    def __init__(self, checkpoint: VmcCheckpoint, settings: VmcSettings, seconds: float = math.inf) -> None:
        super().__init__(checkpoint)
        self._settings = settings
        self._reported = len(self.history)
        self._iteration_seconds = math.inf
        # A resumed run takes up the schedule where its earlier seconds would have put it.
        self._earlier_seconds = self.history.get_last("seconds")
        self._began = time.monotonic()
        self._seconds = seconds
        unpaced = round(self._reported / checkpoint.progress) if checkpoint.progress else _PLANNED_ITERATIONS
        self.planned = settings.iterations or min(
            settings.max_iterations, math.inf if seconds < math.inf else unpaced
        )
        self._progress = self._measure_progress(self._reported)

    def _go_back(self) -> None:
        super()._go_back()
        self._progress = self._saved.progress
        self._setbacks = self._saved.state.control.setbacks

    def _measure_progress(self, iteration: int) -> float:
        passed = self._earlier_seconds + time.monotonic() - self._began
        allowed = self._earlier_seconds + max(self._seconds, 1e-9)
        return min(1.0, max(iteration / self.planned, passed / allowed))

    def is_finished(self) -> bool:
        return 0 < len(self.history) <= self._reported and self._progress == 1

    def advance(self, coordinator: Coordinator) -> Progress:
        while self._reported >= len(self.history):
            self._go_on(coordinator)
        self._reported = done = self._reported + 1
        expected = round(len(self.history) / self._progress)
        total = int(self.planned) if self._seconds == math.inf or expected == self.planned else None
        return Progress("training", done, total, self.history.get("energy", done), expected)

    def is_checkpoint_due(self) -> bool:
        return self._reported % self._settings.checkpoint_every == 0

    def _iterate(self, coordinator: Coordinator) -> None:
        settings = self._settings
        done = len(self.history)
        most = _CALL_ITERATIONS if coordinator.pool.is_remote else 1
        count = int(min(most, _CALL_SECONDS / self._iteration_seconds, self.planned - done))
        count = max(1, min(count, settings.checkpoint_every - done % settings.checkpoint_every))
        steps = [
            (self._choose_change(each + 1), self._measure_progress(each))
            for each in range(done, done + count)
        ]
        began = time.perf_counter()
        before = coordinator.measure_costs()
        measurements = coordinator.broadcast(bind(iterate, done + 1, steps))[0]
        costs = Costs(*(each / count for each in coordinator.measure_costs().since(before)))
        self._iteration_seconds = (time.perf_counter() - began) / count
        for energy, s_squared, variance, n_couplings, setbacks, stages in measurements:
            if setbacks > self._setbacks:
                self._setbacks = setbacks
                logger.info(
                    "Training diverged at iteration %d, and goes back with smaller steps.",
                    len(self.history) + 1,
                )
            self.history.append(
                duration=self._iteration_seconds,
                stages={"sample": self._iteration_seconds - sum(stages.values()), **stages},
                costs=costs,
                energy=energy,
                s_squared=s_squared,
                variance=variance,
                n_determinants=len(self._saved.state.chains),
                n_pairs=n_couplings,
                workers=coordinator.n_workers,
            )
        self._progress = self._measure_progress(len(self.history))
        if self._setbacks > _MOST_DIVERGENCES:
            raise RunError(
                f"training has diverged {self._setbacks} times; try more --samples or --dtype float64"
            )

    def _choose_change(self, iteration: int) -> float:
        """Return the wanted length of step t, as ``Control`` defines it.

        It is learning_rate min(1, t / 30) (1 - progress) / sqrt(1 + t / 1000). The last two factors apply
        only with ``learning_rate_decay``.
        """
        change = self._settings.learning_rate * min(1, iteration / _WARM_UP_ITERATIONS)
        if self._settings.learning_rate_decay:
            change *= (1 - self._measure_progress(iteration - 1)) / (1 + iteration / _DECAY_ITERATIONS) ** 0.5
        return change

    def _upload(self, coordinator: Coordinator) -> None:
        state = self._saved.state
        settings = self._settings
        n_workers = coordinator.n_workers
        parts = split_state(state.optimizer, self._saved.ansatz, OPTIMIZER, n_workers)
        calls = []
        for optimizer, rows in zip(parts, deal_chains(len(state.chains), n_workers), strict=True):
            own = replace(
                state,
                optimizer=optimizer,
                chains=state.chains[rows],
                amplitudes=state.amplitudes[rows],
                waits=state.waits[rows],
            )
            calls.append(
                bind(
                    start_learner,
                    self._saved.network.strip(),
                    own,
                    rows,
                    seed=settings.seed,
                    penalty=settings.spin_penalty,
                )
            )
        coordinator.scatter(calls)

    def _download(self, coordinator: Coordinator) -> VmcCheckpoint:
        parts = coordinator.broadcast(bind(read_learner))
        state = replace(
            parts[0],
            optimizer=join_state([part.optimizer for part in parts]),
            chains=np.concatenate([part.chains for part in parts]),
            amplitudes=np.concatenate([part.amplitudes for part in parts]),
            waits=np.concatenate([part.waits for part in parts]),
        )
        return replace(self._saved, state=state, progress=self._progress, history=self.history.copy())
