"""The final estimate, from fresh samples of a network that no longer changes.

The chains are then independent of each other. If chain c has summed the importance weights W_c and the
weighted local values A_c, the mean over n chains and its standard error are

    mean = sum_c A_c / sum_c W_c,    error = std(A_c - mean W_c) / (mean(W_c) sqrt(n)).

That is the error of a ratio to first order (the delta method). Each chain is one block, so the error allows
for any autocorrelation within a chain.

Each sample gets two independent draws of couplings. The product of the two local energies then has the mean
of the true one's square, without the noise of either draw. That gives the variance of H. In a projected state
the second draw is made at the sample's image under a random operation, which gives <(H - E) P (H - E)>.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.tables import has_holes
from anqs_dist.methods.vmc.densities import N_GROUPS, sum_one_particle
from anqs_dist.methods.vmc.learner import BURN_IN
from anqs_dist.methods.vmc.network import SampledNetwork
from anqs_dist.methods.vmc.own_ansatz import ModuleAnsatz
from anqs_dist.methods.vmc.projection import symmetrise
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler, Sampling, deal_chains
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Answer, Call, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.state import Estimate

LABEL = 1 << 40
"""Added to the iteration, to keep these random numbers apart from those of training."""
# The density matrix and the spin correlations are measured once in so many sweeps.
_PROPERTY_PERIOD = 4
# About so many single excitations are then drawn besides, if their ratios of amplitudes have this size.
_PROPERTY_TERMS, _USUAL_RATIO = 100, 0.2
# In hartree: the least denominator H_xx - E, which a poorly trained state would otherwise make negative.
_LEAST_GAP = 0.1
# A chain is stuck if it has accepted less than this part of the average chain's moves, if those are so many.
_STUCK_PART = 0.02
_LEAST_MOVES = 100


@dataclass(frozen=True)
class VmcEstimate:
    """Monte Carlo means, with their standard errors. A store of format version 1 lacks those with defaults.

    Attributes:
        energy, energy_error: <H>, in hartree.
        s_squared, s_squared_error: <S^2>.
        sweeps: The samples from each chain.
        acceptances: The moves that the average chain accepted.
        n_stuck: The chains that hardly moved.
        rdm1s: The electrons' one-particle density matrix for each spin, over the Hamiltonian's orbitals;
            shape ``(2, norb, norb)``.
        spin_correlations: <S_p . S_q> over the network's orbitals, shape ``(norb, norb)``.
        variance, variance_error: <H^2> - <H>^2, in hartree^2.
        residual, residual_error: The sum over x of r(x)^2 / (H_xx - E), for the residual r = (H - E) psi; in
            hartree.
        deviations: For each group of chains, how far it moves ``rdm1s`` and ``spin_correlations``; shape
            ``(groups, 3, norb, norb)``. Their squares add up to the squared standard errors.
    """

    energy: float
    energy_error: float
    s_squared: float
    s_squared_error: float
    sweeps: int
    acceptances: float
    n_stuck: int
    rdm1s: np.ndarray
    spin_correlations: np.ndarray
    variance: float | None = None
    variance_error: float | None = None
    residual: float | None = None
    residual_error: float | None = None
    deviations: np.ndarray | None = None


class Plan(NamedTuple):
    """How to sample a trained network.

    Attributes:
        labels: Of the random numbers.
        energy: About the network's, in hartree. Local energies are counted from it.
    """

    sampling: Sampling
    labels: tuple[int, ...]
    energy: float


class _ChainSums(NamedTuple):
    """Sums over some sweeps, for each chain.

    Attributes:
        means: Those of the weight, and of the weighted local energy and S^2; shape ``(3, n)``.
        plain: Those of w, w (e1 + e2) / 2 and w e1 e2, for a sample's two local energies; shape ``(3, n)``.
        damped: The same with w / (H_xx - E) for w.
        accepted: The moves.
        property_weights: That of the weight, over the sweeps that measured the matrices.
    """

    means: Array
    plain: Array
    damped: Array
    accepted: Array
    property_weights: Array


class _Sums(NamedTuple):
    """What some sweeps add up to.

    Attributes:
        chains: The configurations after the last sweep, shape ``(n, words)``.
        by_chain: The fields of ``_ChainSums`` side by side, shape ``(n, 11)``.
        matrices: Those of ``sum_one_particle``.
    """

    chains: Array
    by_chain: Array
    matrices: Array


class Estimation:
    """Gathers sweeps of a trained network, in any number of calls. The coordinator holds the sums."""

    def __init__(self, network: SampledNetwork, plan: Plan) -> None:
        self.network, self.plan, self.sweeps = network, plan, 0
        self._sums = _Sums(network.chains, 0.0, 0.0)

    def run_chains(
        self,
        coordinator: Coordinator,
        order: Callable[[Chains], Call[Worker, Answer]],
        particles: np.ndarray | None = None,
    ) -> list[Answer]:
        """Have each worker hold the network, and take a step on its own chains; by default the network's."""
        if isinstance(self.network.ansatz, ModuleAnsatz):
            self.network.ansatz.require_module()
        particles = self.network.chains if particles is None else particles
        chains = Chains(np.arange(len(particles), dtype=np.uint64), particles)

        def work() -> list[Answer]:
            if coordinator.resident is not self:
                coordinator.resident = None
                coordinator.broadcast(bind(start_sampler, self.network.strip(), self.network.parameters))
                coordinator.resident = self
            dealt = deal_chains(len(particles), coordinator.n_workers)
            return coordinator.scatter([order(chains.select(rows)) for rows in dealt])

        return coordinator.attempt(work)

    def advance(self, coordinator: Coordinator, sweeps: int) -> None:
        """Take so many more samples from each chain."""
        sums, numbers = self._sums, range(self.sweeps, self.sweeps + sweeps)
        parts = self.run_chains(coordinator, lambda own: bind(sweep, own, self.plan, numbers), sums.chains)
        chains, by_chain, matrices = zip(*parts, strict=True)
        self._sums = _Sums(
            np.vstack(chains), sums.by_chain + np.vstack(by_chain), sums.matrices + matrices[0]
        )
        self.sweeps += sweeps

    def conclude(self, integrals: Integrals) -> VmcEstimate:
        """Return the means so far. The integrals tell whether to turn the holes' density into electrons'."""
        columns = self._sums.by_chain.T
        sums = _ChainSums(columns[:3], columns[3:6], columns[6:9], *columns[9:])
        weights, acceptances = sums.means[0], float(sums.accepted.mean())
        shift, energy_error = estimate_ratio(sums.means[1], weights)
        centring = np.array([shift**2, -2 * shift, 1])
        variance, residual = (estimate_ratio(centring @ each, weights) for each in (sums.plain, sums.damped))

        shares = np.bincount(np.arange(len(weights)) % N_GROUPS, sums.property_weights)[:, None, None, None]
        groups = (self._sums.matrices + self._sums.matrices.swapaxes(2, 3)) / 2
        for each in groups:
            each[:2] = symmetrise(self.network.group, each[:2])
            each[2:] = symmetrise(self.network.group, each[2:], has_signs=False)
        if has_holes(integrals):
            groups[:, :2] = shares * np.eye(integrals.norb) - groups[:, :2]
        if (rotation := self.network.rotation) is not None:
            groups[:, :2] = rotation @ groups[:, :2] @ rotation.T
        means = groups.sum(axis=0) / shares.sum()
        is_stuck = (sums.accepted < _STUCK_PART * acceptances) & (acceptances >= _LEAST_MOVES)
        return VmcEstimate(
            self.plan.energy + shift,
            energy_error,
            *estimate_ratio(sums.means[2], weights),
            sweeps=self.sweeps,
            acceptances=acceptances,
            n_stuck=int(is_stuck.sum()),
            rdm1s=means[:2],
            spin_correlations=means[2],
            variance=variance.value,
            variance_error=variance.error,
            residual=residual.value,
            residual_error=residual.error,
            deviations=(groups - shares * means) / shares.sum() * (N_GROUPS / (N_GROUPS - 1)) ** 0.5,
        )


def estimate_ratio(sums: np.ndarray, weights: np.ndarray) -> Estimate:
    """Return the ratio of two totals over independent chains, and its standard error to first order."""
    mean = sums.sum() / weights.sum()
    return Estimate(
        float(mean), float(np.std(sums - mean * weights, ddof=1) / weights.mean() / len(sums) ** 0.5)
    )


def start_sampler(worker: Worker, network: SampledNetwork, parameters: np.ndarray) -> None:
    """Keep a ``MetropolisSampler`` on a worker, with these flat parameters loaded."""
    sampler = MetropolisSampler(worker, network)
    sampler.wave_function.load(worker.device.xp.asarray(parameters))
    worker.keep(sampler)


def follow_chains(
    sampler: MetropolisSampler, chains: Chains, plan: Plan, sweeps: range
) -> Iterator[tuple[int, Chains, Array, Array]]:
    """Yield each sweep's number, the chains after it, psi there, and their accepted moves.

    A burn-in comes before sweep 0.
    """
    chains, power = Chains(*map(sampler.xp.asarray, chains)), plan.sampling.power
    for number in sweeps:
        if not number:
            burn_in = sampler.walk(chains, *plan.labels, 0, 3, power=power, sweeps=BURN_IN)
            chains = chains._replace(particles=burn_in.chains)
        walk = sampler.walk(chains, *plan.labels, number, power=power)
        chains = chains._replace(particles=walk.chains)
        yield number, chains, walk.amplitudes, walk.accepted


def weigh_evenly(threshold: float, n_excitations: int) -> float:
    """Return the weight, in hartree, that has about ``_PROPERTY_TERMS`` of so many excitations drawn."""
    return threshold * _PROPERTY_TERMS / (_USUAL_RATIO * max(1, n_excitations))


def sweep(worker: Worker, chains: Chains, plan: Plan, sweeps: range) -> _Sums:
    """Sample a worker's chains, after ``start_sampler``. The first worker returns the matrices of all."""
    sampler, xp = worker.recall(MetropolisSampler), worker.device.xp
    parts = worker.team.map(
        lambda rows: _sweep_part(sampler, chains.select(rows), plan, sweeps), sampler.split(chains)
    )
    reached, by_chain, matrices = zip(*parts, strict=True)
    total = worker.group.add(sum(matrices[1:], matrices[0]))
    ends, sums = (worker.device.to_host(xp.concatenate(each)) for each in (reached, by_chain))
    return _Sums(ends, sums, 0 if worker.group.rank else total)


def _sweep_part(sampler: MetropolisSampler, start: Chains, plan: Plan, sweeps: range) -> _Sums:
    """Sample one thread's chains."""
    xp, norb = sampler.xp, sampler.norb
    by_chain, matrices = xp.zeros((len(start.numbers), 11)), xp.zeros((N_GROUPS, 3, norb, norb))
    hop_weight = weigh_evenly(plan.sampling.threshold, sum(each * (norb - each) for each in sampler.counts))
    for number, chains, amplitudes, accepted in follow_chains(sampler, start, plan, sweeps):
        sampling, labels, has_matrices = plan.sampling, (*plan.labels, number), not number % _PROPERTY_PERIOD
        samples = images = sampler.describe(chains, amplitudes, sampling.power)
        weights = samples.weights * sampler.project(samples).ratios
        crossed = samples.weights
        if (size := sampler.operations.size) > 1:
            numbers = (chains.make_keys(*labels, 5) % np.uint64(size)).astype(np.int64)[:, None]
            particles, values = (
                each[:, 0] for each in sampler.transform(chains.particles, sampler.operations, numbers)
            )
            others = sampler.wave_function.evaluate(particles)
            images = sampler.describe(chains._replace(particles=particles), others, sampling.power)
            crossed = samples.weights * values / amplitudes
        first = sampler.measure(samples, sampling._replace(hop_weight=hop_weight * has_matrices), *labels, 1)
        second = sampler.measure(images, sampling, *labels, 2)
        ones, one, other = xp.ones(len(weights)), first.energies - plan.energy, second.energies - plan.energy
        means = weights * xp.stack([ones, one, first.spins]) + crossed * xp.stack([ones, other, second.spins])
        plain = crossed * xp.stack([ones, (one + other) / 2, one * other])
        damped = plain / xp.maximum(samples.diagonal - plan.energy, _LEAST_GAP)
        by_chain += xp.concatenate([means / 2, plain, damped, xp.stack([accepted, weights * has_matrices])]).T
        if has_matrices:
            matrices += sum_one_particle(
                sampler, samples._replace(weights=weights), first.couplings, first.corrections
            )
    return _Sums(chains.particles, by_chain, matrices)
