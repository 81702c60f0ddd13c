r"""The workers' side of training.

The gradient of :math:`\langle H + \lambda S^2 \rangle` is twice the weighted covariance of that operator's
local value with :math:`\nabla \log|\psi|`. An iteration takes three collectives: a few sums, the gradient,
and the parameters.
"""

import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.methods.history import StageClock
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.sampler import Chains, Sampler, SamplerPlan
from anqs_dist.parallel.descent import Descent, OptimizerState
from anqs_dist.parallel.worker import Worker

OPTIMIZER = "natural"
BURN_IN = 40
"""The sweeps in which chains forget where they began."""

# A chain is stuck if it has stood still while the others accepted so many moves each.
_STUCK_MOVES = 300
# A batch whose local energies spread more than so many times as widely as usual counts for less.
_MOST_SPREAD = 2.0


@dataclass(frozen=True)
class Progression:
    """What training has reached, on the host. A worker has only its own chains and its optimiser's layers.

    Attributes:
        fallback: The parameters to go back to if it diverges.
        chains: Packed particles.
        amplitudes: Theirs before the last step.
        waits: For each chain, how many moves the average chain has accepted since it last moved.
    """

    parameters: np.ndarray
    fallback: np.ndarray
    optimizer: OptimizerState
    control: Control
    chains: np.ndarray
    amplitudes: np.ndarray
    waits: np.ndarray


class Measurement(NamedTuple):
    """One iteration's means over all workers, and the time of each stage on this one."""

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


class _Totals(NamedTuple):
    """An iteration's figures over all workers.

    Attributes:
        means, covariance: Of the local energy and the local S^2.
        efficiency: The effective part of the samples, given their weights.
        change: The spread of the last step's effect on log|psi|.
        accepted: The moves of the average chain.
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


class Learner:
    """One worker's chains, and its copy of the network."""

    def __init__(
        self, worker: Worker, plan: SamplerPlan, start: Progression, rows: slice, *, seed: int, penalty: float
    ) -> None:
        xp = worker.device.xp
        self._worker, self._plan, self._seed, self._penalty = worker, plan, seed, penalty
        self._sampler = Sampler(worker, plan)
        self._descent = Descent(worker, plan.ansatz, start.parameters, OPTIMIZER, start.optimizer)
        self._fallback = xp.asarray(start.fallback)
        self._control = replace(start.control, window=list(start.control.window))
        self._chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(start.chains))
        self._waits = xp.asarray(start.waits)
        self._amplitudes = xp.asarray(start.amplitudes)

    @np.errstate(all="ignore")  # Whatever is not finite ends in a setback.
    def iterate(self, iteration: int, change: float) -> Measurement:
        """Sample, and step by so much in the metric of stochastic reconfiguration."""
        control, xp, clock = self._control, self._worker.device.xp, StageClock()
        self._sampler.wave_function.load(self._descent.parameters)
        self._free_stuck_chains(iteration)
        parts = self._sampler.split(self._chains)
        outcomes = self._worker.team.map(lambda rows: self._sample(rows, iteration), parts)
        samples = _Samples(*map(xp.concatenate, zip(*(each[0] for each in outcomes), strict=True)))
        totals = self._add_up(samples, sum(each[1] for each in outcomes))
        self._chains, self._amplitudes = self._chains._replace(particles=samples.chains), samples.amplitudes
        self._waits = xp.where(samples.accepted > 0, 0, xp.maximum(self._waits, 0) + totals.accepted)
        control.restarts += totals.restarts
        clock.stages["energy"] -= outcomes[0][2]  # The walk counts as sampling.
        clock.finish("energy")

        penalty, (energy, s_squared) = control.choose_penalty(self._penalty), totals.means.tolist()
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
        return Measurement(energy, s_squared, totals.n_couplings, control.setbacks, clock.stages)

    def read(self) -> Progression:
        """Return this worker's part. Only the first worker's has the parameters."""
        to_host, shared = self._worker.device.to_host, slice(None if self._worker.group.rank == 0 else 0)
        return Progression(
            to_host(self._descent.parameters[shared]),
            to_host(self._fallback[shared]),
            self._descent.read_state(),
            replace(self._control, window=list(self._control.window)),
            *map(to_host, (self._chains.particles, self._amplitudes, self._waits)),
        )

    def _sample(self, rows: slice, iteration: int) -> tuple[_Samples, int, float]:
        """Also return the number of couplings, and the time of the walk."""
        sampler, labels, began = self._sampler, (self._seed, iteration), time.perf_counter()
        chains, power = Chains(*(column[rows] for column in self._chains)), self._control.power
        walk = sampler.walk(chains, *labels, power=power, sweeps=1 if self._control.steps else BURN_IN)
        chains, seconds = chains._replace(particles=walk.chains), time.perf_counter() - began
        with np.errstate(all="ignore"):  # Each thread has its own.
            local = sampler.measure(chains, walk.amplitudes, *labels, power=power)
            swaps = sampler.follow(sampler.few_swaps, chains, walk.amplitudes, *labels, 2)
            spins = sampler.sum_spin(local.occupations, swaps)
        samples = _Samples(*walk, local.weights, local.energies, spins)
        return samples, local.n_couplings + len(swaps.weights), seconds

    def _add_up(self, samples: _Samples, n_couplings: int) -> _Totals:
        xp, weights, offset = self._worker.device.xp, samples.weights, self._sampler.reference_energy
        # The last step's effect on two independent chains differs by 2 / sqrt(pi) standard deviations.
        effects = xp.log(abs(samples.before / self._amplitudes))[: len(weights) // 2 * 2]
        changes = abs(effects[::2] - effects[1::2]) * (np.pi**0.5 / 2)
        terms = xp.stack([xp.ones(len(weights)), samples.energies - offset, samples.spins])
        tallies = xp.stack(
            [changes.sum(), samples.accepted.sum(), (self._waits < 0).sum(), weights @ weights]
        )
        counts = xp.asarray([len(weights), n_couplings])
        sums = self._worker.group.add(
            xp.concatenate([((terms * weights) @ terms.T).ravel(), tallies, counts])
        )
        change, accepted, restarts, squares, n_chains, all_couplings = sums[9:]
        weight, moments = sums[0], sums[:9].reshape(3, 3) / sums[0]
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
        """Return this worker's layers of the gradient, scaled so that its covariance is the metric."""
        mixture, wave_function = np.array([1, penalty]), self._sampler.wave_function
        own_spread = abs(mixture @ totals.covariance @ mixture) ** 0.5
        spread = max(self._control.energy_spread, own_spread / _MOST_SPREAD, 1e-9)
        deviations = samples.energies + penalty * samples.spins - float(mixture @ totals.means)
        coefficients = samples.weights * deviations * float(totals.n_chains**0.5 / (totals.weight * spread))
        gradients = self._worker.team.map(
            lambda rows: wave_function.compute_gradient(samples.chains[rows], coefficients[rows]), parts
        )
        return self._descent.reduce(sum(gradients[1:], gradients[0]))

    def _free_stuck_chains(self, iteration: int) -> None:
        """Make a stuck chain accept all moves for a sweep, and let it settle. A wait of -1 marks it."""
        if (stuck := self._waits > _STUCK_MOVES).any():
            chains = Chains(*(column[stuck] for column in self._chains))
            shaken = self._sampler.walk(chains, self._seed, iteration, 3, power=1e-6).chains
            walk = self._sampler.walk(
                chains._replace(particles=shaken),
                self._seed,
                iteration,
                4,
                power=self._control.power,
                sweeps=BURN_IN,
            )
            self._chains = self._chains._replace(particles=self._chains.particles.copy())
            self._amplitudes, self._waits = self._amplitudes.copy(), self._waits.copy()
            self._chains.particles[stuck], self._amplitudes[stuck], self._waits[stuck] = (
                walk.chains,
                walk.amplitudes,
                -1,
            )


def start_learner(
    worker: Worker, plan: SamplerPlan, start: Progression, rows: slice, *, seed: int, penalty: float
) -> None:
    """Take this worker's part of a checkpoint."""
    worker.keep(Learner(worker, plan, start, rows, seed=seed, penalty=penalty))


def iterate(worker: Worker, first: int, changes: list[float]) -> list[Measurement]:
    """Do an iteration for each wanted change. Only the first worker reports."""
    learner = worker.recall(Learner)
    measurements = [learner.iterate(*each) for each in enumerate(changes, first)]
    return measurements if worker.group.rank == 0 else []


def read_learner(worker: Worker) -> Progression:
    """Return this worker's part of a checkpoint."""
    return worker.recall(Learner).read()
