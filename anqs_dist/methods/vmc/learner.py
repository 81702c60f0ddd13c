"""The workers' side of training.

The loss is <L> for L = H + lambda S^2, where the penalty lambda pushes higher spins up. As psi is real and L
Hermitian, its gradient is a covariance over |psi|^2:

    d<L>/dtheta = 2 <(L_loc - <L>) d log|psi| / dtheta>.

In a projected network (``projection.py``), d log|psi| / dtheta stands for (P dpsi / dtheta) / psi.

An iteration takes three collectives: a few sums, the gradient, and the parameters.
"""

import time
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.kernels.pairs import Array
from anqs_dist.methods.history import StageClock
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.network import SampledNetwork
from anqs_dist.methods.vmc.projection import Operations, choose_group, list_symmetries
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler
from anqs_dist.parallel.descent import Descent, OptimizerState
from anqs_dist.parallel.worker import Worker

OPTIMIZER = "natural"
BURN_IN = 40
"""The sweeps in which chains forget where they began."""

# A chain is stuck if it has stood still while the others accepted so many moves each.
_STUCK_MOVES = 300
# An iteration's gradient is scaled down if its local values spread over so many times as widely as usual.
_MOST_SPREAD = 2.0
# The weight that other irreps keep in the loss. Without it the network would drift in them, and its local
# energies grow ever noisier.
_LEAK = 0.1
# After this part of the schedule the network has found its irrep, and is projected on it.
_UNPROJECTED_PART = 0.2
# The sweeps over which the symmetries of a network are measured, and the operations that are applied at once.
_SYMMETRY_SWEEPS, _OPERATIONS_AT_ONCE = 4, 16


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
        group: That of ``SampledNetwork``.
    """

    parameters: np.ndarray
    fallback: np.ndarray
    optimizer: OptimizerState
    control: Control
    chains: np.ndarray
    amplitudes: np.ndarray
    waits: np.ndarray
    group: np.ndarray | None = None


class IterationMeans(NamedTuple):
    """One iteration's figures over all workers, and the seconds of each stage on this one."""

    energy: float
    s_squared: float
    variance: float
    n_couplings: float
    setbacks: int
    stages: dict[str, float]


class _Samples(NamedTuple):
    """For each chain, the fields of ``Walk``, its weight, and those of ``LocalValues`` and ``Projection``."""

    chains: Array
    amplitudes: Array
    before: Array
    accepted: Array
    weights: Array
    energies: Array
    spins: Array
    noise: Array
    ratios: Array
    images: Array
    terms: Array


class _ThreadResult(NamedTuple):
    """One thread's samples, and what they cost."""

    samples: _Samples
    n_couplings: int
    walk_seconds: float


class _Totals(NamedTuple):
    """An iteration's figures over all workers.

    Attributes:
        weight: The sum of the importance weights w.
        means: The energy and S^2, with the projection.
        covariance: That of the local energy and the local S^2, without it; shape ``(2, 2)``.
        noise: The part of the local energy's variance that comes from the choice of couplings.
        noise_share: That noise's share in the variance of the mean, where weights count twice.
        efficiency: The effective sample size (sum w)^2 / sum w^2, over the number of chains.
        change: The last step's measured length, as ``Control`` defines it.
        accepted: The moves of the average chain.
        restarts: The chains that were restarted in this iteration.
    """

    weight: float
    means: np.ndarray
    covariance: np.ndarray
    noise: float
    noise_share: float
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
        network: For its ``MetropolisSampler``; the parameters and the chains are not read.
        start: Its part of a checkpoint.
        rows: Its chains' places among all.
        seed: The run's.
        penalty: The ``spin_penalty`` setting in hartree, for ``Control.choose_penalty``.
    """

    def __init__(
        self,
        worker: Worker,
        network: SampledNetwork,
        start: LearnerState,
        rows: slice,
        *,
        seed: int,
        penalty: float,
    ) -> None:
        xp = worker.device.xp
        self._worker = worker
        self._ansatz = network.ansatz
        self._seed = seed
        self._penalty = penalty
        self._sampler = MetropolisSampler(worker, network._replace(group=start.group))
        self._descent = Descent(worker, network.ansatz, start.parameters, OPTIMIZER, start.optimizer)
        self._fallback = xp.asarray(start.fallback)
        self._control = deepcopy(start.control)
        self._chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(start.chains))
        self._waits = xp.asarray(start.waits)
        self._amplitudes = xp.asarray(start.amplitudes)

    @np.errstate(all="ignore")  # Whatever is not finite counts as a divergence.
    def iterate(self, iteration: int, change: float, progress: float) -> IterationMeans:
        """Sample, and take a step; or go back to the fallback, if training has diverged.

        Args:
            iteration: Its number.
            change: The wanted length of the step, as ``Control`` defines it.
            progress: The part of the schedule that has passed.
        """
        control = self._control
        xp = self._worker.device.xp
        clock = StageClock()
        self._sampler.wave_function.load(self._descent.parameters)
        self._restart_stuck_chains(iteration)
        # A researcher's own ansatz is trained as it was written.
        if (
            progress >= _UNPROJECTED_PART
            and self._sampler.group is None
            and isinstance(self._ansatz, BackflowAnsatz)
        ):
            self._find_group(iteration)
        parts = self._sampler.split(self._chains)
        penalty = control.choose_penalty(self._penalty, progress)
        results = self._worker.team.map(lambda rows: self._sample(rows, iteration, penalty), parts)
        samples = _Samples(*map(xp.concatenate, zip(*(each.samples for each in results), strict=True)))
        totals = self._reduce(samples, sum(each.n_couplings for each in results))
        self._chains = self._chains._replace(particles=samples.chains)
        self._amplitudes = samples.amplitudes
        self._waits = xp.where(samples.accepted > 0, 0, xp.maximum(self._waits, 0) + totals.accepted)
        control.restarts += totals.restarts
        clock.stages["energy"] -= results[0].walk_seconds  # The walk counts as sampling.
        clock.finish("energy")

        energy, s_squared = totals.means.tolist()
        verdict = control.judge(energy, totals.covariance)
        if verdict == "diverged":
            self._descent = Descent(self._worker, self._ansatz, self._fallback, OPTIMIZER, {})
        else:
            self._fallback = self._descent.parameters if verdict == "best" else self._fallback
            gradient = self._differentiate(samples, totals, penalty, parts)
            clock.finish("gradient")
            control.adapt_power(totals.efficiency, totals.weight / totals.n_chains, progress)
            control.adapt_threshold(
                totals.noise_share, totals.n_couplings / totals.n_chains / self._sampler.norb
            )
            rate = control.choose_rate(change, last_change=totals.change)
            self._descent.step(gradient, rate=rate, iteration=control.steps)
            clock.finish("update")
        variance = float(totals.covariance[0, 0]) - totals.noise
        return IterationMeans(energy, s_squared, variance, totals.n_couplings, control.setbacks, clock.stages)

    def _find_group(self, iteration: int) -> None:
        """Measure how the network behaves under each symmetry, and project it from now on."""
        sampler, xp, chains, power = self._sampler, self._worker.device.xp, self._chains, self._control.power
        symmetries = list_symmetries(sampler.integrals)
        operations, sums = Operations(symmetries, xp), xp.zeros((2, len(symmetries)))
        for number in range(_SYMMETRY_SWEEPS):
            walk = sampler.walk(chains, self._seed, iteration, 5, number, power=power)
            chains = chains._replace(particles=walk.chains)
            samples = sampler.describe(chains, walk.amplitudes, power)
            local = sampler.measure(
                samples, self._control.plan_sampling(0.0), self._seed, iteration, 6, number
            )
            weights = xp.stack([xp.ones(len(walk.chains)), local.energies - sampler.reference_energy])
            weights *= samples.weights / walk.amplitudes
            for first in range(0, len(symmetries), _OPERATIONS_AT_ONCE):
                own = xp.arange(first, min(first + _OPERATIONS_AT_ONCE, len(symmetries)))
                numbers = xp.zeros((len(walk.chains), 1), np.int64) + own
                sums[:, first : first + len(own)] += (
                    weights @ sampler.transform(walk.chains, operations, numbers)[1]
                )
        overlaps, energies = self._worker.group.add(sums)
        overlaps, energies = overlaps / overlaps[0], energies / overlaps[0]
        sampler.set_group(choose_group(sampler.integrals, symmetries, overlaps, energies))

    def read(self) -> LearnerState:
        """Return this worker's part. Only the first worker's has the parameters."""
        to_host = self._worker.device.to_host
        shared = slice(None if self._worker.group.rank == 0 else 0)
        return LearnerState(
            to_host(self._descent.parameters[shared]),
            to_host(self._fallback[shared]),
            self._descent.read_state(),
            deepcopy(self._control),
            to_host(self._chains.particles),
            to_host(self._amplitudes),
            to_host(self._waits),
            self._sampler.group,
        )

    def _sample(self, rows: slice, iteration: int, penalty: float) -> _ThreadResult:
        sampler = self._sampler
        labels = (self._seed, iteration)
        began = time.perf_counter()
        chains = self._chains.select(rows)
        power = self._control.power
        walk = sampler.walk(chains, *labels, power=power, sweeps=1 if self._control.steps else BURN_IN)
        chains = chains._replace(particles=walk.chains)
        seconds = time.perf_counter() - began
        with np.errstate(all="ignore"):  # NumPy keeps this setting for each thread.
            samples = sampler.describe(chains, walk.amplitudes, power)
            local = sampler.measure(samples, self._control.plan_sampling(penalty), *labels, 1)
            projection = sampler.project(samples, _LEAK)
        found = _Samples(*walk, samples.weights, local.energies, local.spins, local.noise, *projection)
        return _ThreadResult(found, len(local.corrections), seconds)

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
        squared = [weights**2 @ each for each in (terms[0], terms[1], terms[1] ** 2, samples.noise)]
        others = [changes.sum(), samples.accepted.sum(), (self._waits < 0).sum(), weights @ samples.noise]
        parts = [
            ((terms * weights) @ terms.T).ravel(),
            terms @ (weights * samples.ratios),
            xp.stack(squared + others),
        ]
        sums = self._worker.group.add(xp.concatenate([*parts, xp.asarray([len(weights), n_couplings])]))
        weight, moments, projected = sums[0], sums[:9].reshape(3, 3) / sums[0], sums[9:12]
        squares, first, second, squared_noise, change, accepted, restarts, noise, n_chains, all_couplings = (
            sums[12:]
        )
        return _Totals(
            weight=float(weight),
            means=projected[1:] / projected[0] + [offset, 0],
            covariance=moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]),
            noise=float(noise / weight),
            noise_share=float(
                squared_noise / (second - 2 * moments[0, 1] * first + moments[0, 1] ** 2 * squares)
            ),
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

        def differentiate(rows: slice) -> Array:
            images, terms = samples.images[rows], coefficients[rows, None] * samples.terms[rows]
            return wave_function.compute_gradient(images.reshape(-1, images.shape[2]), terms.ravel())

        gradients = self._worker.team.map(differentiate, parts)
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
    worker: Worker, network: SampledNetwork, start: LearnerState, rows: slice, *, seed: int, penalty: float
) -> None:
    """Keep a ``VmcLearner`` on this worker. That class explains the arguments."""
    worker.keep(VmcLearner(worker, network, start, rows, seed=seed, penalty=penalty))


def iterate(worker: Worker, first: int, steps: list[tuple[float, float]]) -> list[IterationMeans]:
    """Do several iterations in one call. Only the first worker returns their measurements.

    Args:
        worker: One on which ``start_learner`` has run.
        first: The number of the first iteration, counted from 1.
        steps: For each, the last two arguments of ``VmcLearner.iterate``.
    """
    learner = worker.recall(VmcLearner)
    measurements = [learner.iterate(number, *each) for number, each in enumerate(steps, first)]
    return measurements if worker.group.rank == 0 else []


def read_learner(worker: Worker) -> LearnerState:
    """Return this worker's part of a checkpoint."""
    return worker.recall(VmcLearner).read()
