"""The workers' side of training.

The loss is <L> for L = H + lambda S^2, where the penalty lambda pushes higher spins up. As psi is real and L
Hermitian, its gradient is a covariance over |psi|^2:

    d<L>/dtheta = 2 <(L_loc - <L>) d log|psi| / dtheta>.

An iteration takes three collectives: a few sums, the gradient, and the parameters.
"""

import time
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.methods.history import StageClock
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler, SamplerPlan
from anqs_dist.parallel.descent import Descent, OptimizerState
from anqs_dist.parallel.worker import Worker

OPTIMIZER = "natural"
BURN_IN = 40
"""The sweeps in which chains forget where they began."""

# A chain is stuck if it has stood still while the others accepted so many moves each.
_STUCK_MOVES = 300
# An iteration's gradient is scaled down if its local values spread over so many times as widely as usual.
_MOST_SPREAD = 2.0


@dataclass(frozen=True)
class LearnerState:
    """The state of training, on the host. A worker has only its own chains and its optimiser's layers.

    Attributes:
        parameters: The network's, as a flat vector.
        fallback: The parameters to go back to if training diverges.
        optimizer: Its moments and bases.
        control: The state of the feedback.
        chains: Packed configurations, shape ``(n, words)``.
        amplitudes: psi there before the last step, shape ``(n,)``.
        waits: For each chain, how many moves the average chain has accepted since it last moved.
    """

    parameters: np.ndarray
    fallback: np.ndarray
    optimizer: OptimizerState
    control: Control
    chains: np.ndarray
    amplitudes: np.ndarray
    waits: np.ndarray


class IterationMeans(NamedTuple):
    """One iteration's figures over all workers, and the seconds of each stage on this one."""

    energy: float
    s_squared: float
    n_couplings: float
    setbacks: int
    stages: dict[str, float]


class _Samples(NamedTuple):
    """For each chain, the fields of ``Walk``, then its weight and its local energy and S^2."""

    chains: Array
    amplitudes: Array
    before: Array
    accepted: Array
    weights: Array
    energies: Array
    spins: Array


class _ThreadResult(NamedTuple):
    """One thread's samples, and what they cost."""

    samples: _Samples
    n_couplings: int
    walk_seconds: float


class _Totals(NamedTuple):
    """An iteration's figures over all workers.

    Attributes:
        weight: The sum of the importance weights w.
        means, covariance: Of the local energy and the local S^2; shapes ``(2,)`` and ``(2, 2)``.
        efficiency: The effective sample size (sum w)^2 / sum w^2, over the number of chains.
        change: The last step's measured length, as ``Control`` defines it.
        accepted: The moves of the average chain.
        restarts: The chains that were restarted in this iteration.
    """

    weight: float
    means: np.ndarray
    covariance: np.ndarray
    efficiency: float
    change: float
    accepted: float
    restarts: int
    n_chains: int
    n_couplings: int


class VmcLearner:
    """One worker's chains, and its copy of the network.

    Args:
        worker: This one.
        plan: For its ``MetropolisSampler``.
        start: Its part of a checkpoint.
        rows: Its chains' places among all.
        seed: The run's.
        penalty: The ``spin_penalty`` setting in hartree, for ``Control.choose_penalty``.
    """

    def __init__(
        self,
        worker: Worker,
        plan: SamplerPlan,
        start: LearnerState,
        rows: slice,
        *,
        seed: int,
        penalty: float,
    ) -> None:
        xp = worker.device.xp
        self._worker = worker
        self._plan = plan
        self._seed = seed
        self._penalty = penalty
        self._sampler = MetropolisSampler(worker, plan)
        self._descent = Descent(worker, plan.ansatz, start.parameters, OPTIMIZER, start.optimizer)
        self._fallback = xp.asarray(start.fallback)
        self._control = deepcopy(start.control)
        self._chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(start.chains))
        self._waits = xp.asarray(start.waits)
        self._amplitudes = xp.asarray(start.amplitudes)

    @np.errstate(all="ignore")  # Whatever is not finite counts as a divergence.
    def iterate(self, iteration: int, change: float) -> IterationMeans:
        """Sample, and take a step of length ``change``; or go back to the fallback, if training diverged."""
        control = self._control
        xp = self._worker.device.xp
        clock = StageClock()
        self._sampler.wave_function.load(self._descent.parameters)
        self._restart_stuck_chains(iteration)
        parts = self._sampler.split(self._chains)
        results = self._worker.team.map(lambda rows: self._sample(rows, iteration), parts)
        samples = _Samples(*map(xp.concatenate, zip(*(each.samples for each in results), strict=True)))
        totals = self._reduce(samples, sum(each.n_couplings for each in results))
        self._chains = self._chains._replace(particles=samples.chains)
        self._amplitudes = samples.amplitudes
        self._waits = xp.where(samples.accepted > 0, 0, xp.maximum(self._waits, 0) + totals.accepted)
        control.restarts += totals.restarts
        clock.stages["energy"] -= results[0].walk_seconds  # The walk counts as sampling.
        clock.finish("energy")

        penalty = control.choose_penalty(self._penalty)
        energy, s_squared = totals.means.tolist()
        verdict = control.judge(energy, totals.covariance)
        if verdict == "diverged":
            self._descent = Descent(self._worker, self._plan.ansatz, self._fallback, OPTIMIZER, {})
        else:
            self._fallback = self._descent.parameters if verdict == "best" else self._fallback
            gradient = self._differentiate(samples, totals, penalty, parts)
            clock.finish("gradient")
            control.adapt_power(totals.efficiency)
            rate = control.choose_rate(change, last_change=totals.change)
            self._descent.step(gradient, rate=rate, iteration=control.steps)
            clock.finish("update")
        return IterationMeans(energy, s_squared, totals.n_couplings, control.setbacks, clock.stages)

    def read(self) -> LearnerState:
        """Return this worker's part. Only the first worker's has the parameters."""
        to_host = self._worker.device.to_host
        shared = slice(None if self._worker.group.rank == 0 else 0)
        return LearnerState(
            to_host(self._descent.parameters[shared]),
            to_host(self._fallback[shared]),
            self._descent.read_state(),
            deepcopy(self._control),
            *map(to_host, (self._chains.particles, self._amplitudes, self._waits)),
        )

    def _sample(self, rows: slice, iteration: int) -> _ThreadResult:
        sampler = self._sampler
        labels = (self._seed, iteration)
        began = time.perf_counter()
        chains = self._chains.select(rows)
        power = self._control.power
        walk = sampler.walk(chains, *labels, power=power, sweeps=1 if self._control.steps else BURN_IN)
        chains = chains._replace(particles=walk.chains)
        seconds = time.perf_counter() - began
        with np.errstate(all="ignore"):  # NumPy keeps this setting for each thread.
            local = sampler.measure(chains, walk.amplitudes, *labels, power=power)
            exchanges = sampler.draw_terms(sampler.training_exchanges, chains, walk.amplitudes, *labels, 2)
            spins = sampler.compute_local_spin(local.occupations, exchanges)
        samples = _Samples(*walk, local.weights, local.energies, spins)
        return _ThreadResult(samples, local.n_couplings + len(exchanges.weights), seconds)

    def _reduce(self, samples: _Samples, n_couplings: int) -> _Totals:
        """Sum over all workers in one collective. Energies are shifted, to keep the variance precise."""
        xp = self._worker.device.xp
        weights = samples.weights
        offset = self._sampler.reference_energy
        # The last step's changes of log|psi| on two independent chains differ on average by 2 / sqrt(pi)
        # standard deviations, if they are normal. That gives the step's length without their mean.
        effects = xp.log(abs(samples.before / self._amplitudes))[: len(weights) // 2 * 2]
        changes = abs(effects[::2] - effects[1::2]) * (np.pi**0.5 / 2)
        terms = xp.stack([xp.ones(len(weights)), samples.energies - offset, samples.spins])
        other_sums = xp.stack(
            [changes.sum(), samples.accepted.sum(), (self._waits < 0).sum(), weights @ weights]
        )
        counts = xp.asarray([len(weights), n_couplings])
        sums = self._worker.group.add(
            xp.concatenate([((terms * weights) @ terms.T).ravel(), other_sums, counts])
        )
        change, accepted, restarts, squares, n_chains, all_couplings = sums[9:]
        weight = sums[0]
        moments = sums[:9].reshape(3, 3) / sums[0]
        return _Totals(
            weight=float(weight),
            means=moments[0, 1:] + [offset, 0],
            covariance=moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]),
            efficiency=float(weight**2 / (n_chains * squares)),
            change=float(change / (n_chains // 2)),
            accepted=float(accepted / n_chains),
            restarts=int(restarts),
            n_chains=int(n_chains),
            n_couplings=int(all_couplings),
        )

    def _differentiate(self, samples: _Samples, totals: _Totals, penalty: float, parts: list[slice]) -> Array:
        """Return this worker's layers of the gradient, in the scale that ``NaturalSoap`` expects.

        For n chains it is sqrt(n) <(L_loc - <L>) d log|psi| / dtheta> / std(E_loc). The covariance of its
        noise is then about that of d log|psi| / dtheta, which is the metric of stochastic reconfiguration.
        """
        mixture = np.array([1, penalty])
        wave_function = self._sampler.wave_function
        own_spread = abs(mixture @ totals.covariance @ mixture) ** 0.5
        spread = max(self._control.energy_spread, own_spread / _MOST_SPREAD, 1e-9)
        deviations = samples.energies + penalty * samples.spins - float(mixture @ totals.means)
        coefficients = samples.weights * deviations * float(totals.n_chains**0.5 / (totals.weight * spread))
        gradients = self._worker.team.map(
            lambda rows: wave_function.compute_gradient(samples.chains[rows], coefficients[rows]), parts
        )
        return self._descent.reduce(sum(gradients[1:], gradients[0]))

    def _restart_stuck_chains(self, iteration: int) -> None:
        """Make each stuck chain walk at random for a sweep, and burn it in again. A wait of -1 marks it."""
        if (stuck := self._waits > _STUCK_MOVES).any():
            chains = self._chains.select(stuck)
            labels = (self._seed, iteration)
            # At a power near zero almost every move is accepted.
            chains = chains._replace(particles=self._sampler.walk(chains, *labels, 3, power=1e-6).chains)
            walk = self._sampler.walk(chains, *labels, 4, power=self._control.power, sweeps=BURN_IN)
            self._chains = self._chains._replace(particles=self._chains.particles.copy())
            self._amplitudes = self._amplitudes.copy()
            self._waits = self._waits.copy()
            self._chains.particles[stuck] = walk.chains
            self._amplitudes[stuck] = walk.amplitudes
            self._waits[stuck] = -1


def start_learner(
    worker: Worker, plan: SamplerPlan, start: LearnerState, rows: slice, *, seed: int, penalty: float
) -> None:
    """Keep a ``VmcLearner`` on this worker. That class explains the arguments."""
    worker.keep(VmcLearner(worker, plan, start, rows, seed=seed, penalty=penalty))


def iterate(worker: Worker, first: int, changes: list[float]) -> list[IterationMeans]:
    """Do several iterations in one call. Only the first worker returns their measurements.

    Args:
        worker: One on which ``start_learner`` has run.
        first: The number of the first iteration, counted from 1.
        changes: The wanted length of each one's step, as ``Control`` defines it.
    """
    learner = worker.recall(VmcLearner)
    measurements = [learner.iterate(*each) for each in enumerate(changes, first)]
    return measurements if worker.group.rank == 0 else []


def read_learner(worker: Worker) -> LearnerState:
    """Return this worker's part of a checkpoint."""
    return worker.recall(VmcLearner).read()
