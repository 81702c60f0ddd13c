"""The final estimate: fresh samples of a network that no longer changes.

The chains are then independent of each other. So the scatter of their means gives an error bar that allows
for any autocorrelation within a chain.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.tables import has_holes
from anqs_dist.methods.vmc.learner import BURN_IN
from anqs_dist.methods.vmc.sampler import Chains, Sampler, SamplerPlan, deal_chains
from anqs_dist.methods.vmc.start import BackflowNetwork
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

# S^2 and the properties take more amplitudes than the energy, and are measured once in so many sweeps.
_PROPERTY_PERIOD = 16
# Keeps this noise apart from that of training.
_LABEL = 1 << 40
# A chain is stuck if it has accepted less than this part of the average chain's moves, of at least 100.
_STUCK_PART = 0.02


@dataclass(frozen=True)
class VmcEstimate:
    """Monte Carlo means, with their standard errors.

    Attributes:
        sweeps: The samples from each chain.
        acceptances: The moves that the average chain accepted.
        n_stuck: The chains that hardly moved.
        rdm1s: The electrons' density matrix for each spin, shape ``(2, norb, norb)``.
        spin_correlations: <S_p . S_q>, shape ``(norb, norb)``.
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


class Tally(NamedTuple):
    """Weighted sums over some sweeps.

    Attributes:
        chains: Where they have got to.
        by_chain: A row each: its weights and energies, its weights and S^2, and its accepted moves.
        matrices: The particles' density matrix for each spin, then the spin correlations.
    """

    chains: Array
    by_chain: Array
    matrices: Array


class Estimation:
    """Gathers sweeps, in as many calls as the caller likes. The coordinator holds all the sums."""

    def __init__(
        self, network: BackflowNetwork, threshold: float, power: float, seed: int, iteration: int
    ) -> None:
        self._power = power
        self._network, self._plan = network, SamplerPlan(network.ansatz, network.fillings, threshold)
        self._labels = (seed, _LABEL + iteration)
        norb = network.ansatz.norb
        self._tally = Tally(network.chains, np.zeros((len(network.chains), 5)), np.zeros((3, norb, norb)))
        self.sweeps = 0

    def advance(self, coordinator: Coordinator, sweeps: int) -> None:
        """Take so many more samples from each chain."""
        tally, numbers = self._tally, range(self.sweeps, self.sweeps + sweeps)

        def work() -> list[Tally]:
            if coordinator.resident is not self:
                coordinator.resident = None
                coordinator.broadcast(bind(start_sampler, self._plan, self._network.parameters))
                coordinator.resident = self
            dealt = deal_chains(len(tally.chains), coordinator.n_workers)
            return coordinator.scatter(
                [bind(sweep, tally.chains[rows], rows, self._labels, numbers, self._power) for rows in dealt]
            )

        chains, by_chain, matrices = zip(*coordinator.attempt(work), strict=True)
        self._tally = Tally(
            np.vstack(chains), tally.by_chain + np.vstack(by_chain), tally.matrices + sum(matrices)
        )
        self.sweeps += sweeps

    def conclude(self, integrals: Integrals) -> VmcEstimate:
        """Return the means so far."""
        weights, energies, spin_weights, spins, accepted = self._tally.by_chain.T
        matrices = self._tally.matrices / spin_weights.sum()
        matrices = (matrices + matrices.swapaxes(1, 2)) / 2
        return VmcEstimate(
            *_divide(energies, weights),
            *_divide(spins, spin_weights),
            sweeps=self.sweeps,
            acceptances=float(accepted.mean()),
            n_stuck=int((accepted < _STUCK_PART * accepted.mean()).sum()) * bool(accepted.mean() >= 100),
            rdm1s=np.eye(integrals.norb) - matrices[:2] if has_holes(integrals) else matrices[:2],
            spin_correlations=matrices[2],
        )


def _divide(sums: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the ratio of two totals over independent chains, and its standard error to first order."""
    mean = sums.sum() / weights.sum()
    return float(mean), float(np.std(sums - mean * weights, ddof=1) / weights.mean() / len(sums) ** 0.5)


def start_sampler(worker: Worker, plan: SamplerPlan, parameters: np.ndarray) -> None:
    """Keep a network on a worker."""
    sampler = Sampler(worker, plan)
    sampler.wave_function.load(worker.device.xp.asarray(parameters))
    worker.keep(sampler)


def sweep(
    worker: Worker, particles: np.ndarray, rows: slice, labels: tuple[int, int], sweeps: range, power: float
) -> Tally:
    """Return the sums of this worker's chains, on the host. Only the first worker returns the matrices."""
    sampler, xp = worker.recall(Sampler), worker.device.xp
    chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(particles))
    parts = [Chains(*(column[part] for column in chains)) for part in sampler.split(chains)]
    tallies = worker.team.map(lambda part: _sweep_part(sampler, part, labels, sweeps, power), parts)
    reached, by_chain, matrices = zip(*tallies, strict=True)
    total = worker.group.add(sum(matrices[1:], matrices[0]))
    to_host = worker.device.to_host
    return Tally(
        to_host(xp.concatenate(reached)), to_host(xp.concatenate(by_chain)), 0 if worker.group.rank else total
    )


def _sweep_part(
    sampler: Sampler, chains: Chains, labels: tuple[int, int], sweeps: range, power: float
) -> Tally:
    xp, norb = sampler.xp, sampler.norb
    by_chain, matrices, diagonal = (
        xp.zeros((len(chains.numbers), 5)),
        xp.zeros((3, norb, norb)),
        xp.arange(norb),
    )
    for number in sweeps:
        if not number:
            chains = chains._replace(
                particles=sampler.walk(chains, *labels, 0, 3, power=power, sweeps=BURN_IN).chains
            )
        walk = sampler.walk(chains, *labels, number, power=power)
        chains = chains._replace(particles=walk.chains)
        weights, occupations, energies, _ = sampler.measure(
            chains, walk.amplitudes, *labels, number, power=power
        )
        by_chain[:, :2] += xp.stack([weights, weights * energies], axis=1)
        by_chain[:, 4] += walk.accepted
        if number % _PROPERTY_PERIOD:
            continue
        swaps = sampler.follow(sampler.many_swaps, chains, walk.amplitudes, *labels, number, 2)
        hops = sampler.follow(sampler.hops, chains, walk.amplitudes, *labels, number, 4)
        by_chain[:, 2:4] += xp.stack([weights, weights * sampler.sum_spin(occupations, swaps)], axis=1)
        swapped, hopped = (
            sampler.add_up(each.hops, each.weights * weights.take(each.sources), 4 * norb**2).reshape(
                norb, 2, norb, 2
            )
            for each in (swaps, hops)
        )
        for spin in (0, 1):
            matrices[spin] += hopped[:, spin, :, spin]
            matrices[spin, diagonal, diagonal] += weights @ occupations[:, spin::2]
        moments = (occupations[:, ::2] - occupations[:, 1::2]) / 2
        matrices[2] += (moments.T * weights) @ moments + swapped.sum(axis=(1, 3))
        matrices[2, diagonal, diagonal] += weights @ abs(moments)
    return Tally(chains.particles, by_chain, matrices)
