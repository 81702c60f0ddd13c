"""The final estimate, from fresh samples of a network that no longer changes.

The chains are then independent of each other. If chain c has summed the importance weights W_c and the
weighted local values A_c, the mean over n chains and its standard error are

    mean = sum_c A_c / sum_c W_c,    error = std(A_c - mean W_c) / (mean(W_c) sqrt(n)).

That is the error of a ratio to first order (the delta method). Each chain is one block, so the error allows
for any autocorrelation within a chain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import unpack_bits
from anqs_dist.kernels.couplings import Couplings
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sum_by_position
from anqs_dist.kernels.tables import has_holes
from anqs_dist.methods.vmc.learner import BURN_IN
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler, SamplerPlan, deal_chains
from anqs_dist.methods.vmc.start import BackflowNetwork
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.state import Estimate, Observable, list_elements

# S^2 and the properties take more amplitudes than the energy, and are measured once in so many sweeps.
_PROPERTY_PERIOD = 16
# Added to the iteration, to keep these random numbers apart from those of training.
_LABEL = 1 << 40
# A chain is stuck if it has accepted less than this part of the average chain's moves, if those are so many.
_STUCK_PART = 0.02
_LEAST_MOVES = 100
# The columns of ``Sums.by_chain``. The energy and S^2 each have two: W and A.
_ENERGY = slice(0, 2)
_SPIN = slice(2, 4)
_ACCEPTED = 4


@dataclass(frozen=True)
class VmcEstimate:
    """Monte Carlo means, with their standard errors.

    Attributes:
        energy, energy_error: <H>, in hartree.
        s_squared, s_squared_error: <S^2>.
        sweeps: The samples from each chain.
        acceptances: The moves that the average chain accepted.
        n_stuck: The chains that hardly moved.
        rdm1s: The electrons' one-particle density matrix for each spin, shape ``(2, norb, norb)``.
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


class Sums(NamedTuple):
    """Weighted sums over some sweeps.

    Attributes:
        chains: The configurations after the last sweep, shape ``(n, words)``.
        by_chain: Each chain's sums for the energy and for S^2, and its accepted moves; shape ``(n, 5)``.
        matrices: The particles' density matrix for each spin, then the spin correlations; summed over the
            chains, shape ``(3, norb, norb)``.
    """

    chains: Array
    by_chain: Array
    matrices: Array


class Estimation:
    """Gathers sweeps, in as many calls as the caller likes. The coordinator holds all the sums.

    Args:
        network: The trained network, with the chains to go on from.
        threshold: That of ``SamplerPlan``, in hartree.
        power: The chains sample |psi|^power.
        seed: The run's.
        iteration: The last of training. With the seed it fixes the random numbers.
    """

    def __init__(
        self, network: BackflowNetwork, threshold: float, power: float, seed: int, iteration: int
    ) -> None:
        self._power = power
        self._network = network
        self._plan = SamplerPlan(network.ansatz, network.fillings, threshold)
        self._labels = (seed, _LABEL + iteration)
        norb = network.ansatz.norb
        self._sums = Sums(network.chains, np.zeros((len(network.chains), 5)), np.zeros((3, norb, norb)))
        self.sweeps = 0

    def advance(self, coordinator: Coordinator, sweeps: int) -> None:
        """Take so many more samples from each chain."""
        sums = self._sums
        numbers = range(self.sweeps, self.sweeps + sweeps)

        def work() -> list[Sums]:
            if coordinator.resident is not self:
                coordinator.resident = None
                coordinator.broadcast(bind(start_sampler, self._plan, self._network.parameters))
                coordinator.resident = self
            dealt = deal_chains(len(sums.chains), coordinator.n_workers)
            return coordinator.scatter(
                [bind(sweep, sums.chains[rows], rows, self._labels, numbers, self._power) for rows in dealt]
            )

        chains, by_chain, matrices = zip(*coordinator.attempt(work), strict=True)
        self._sums = Sums(
            np.vstack(chains), sums.by_chain + np.vstack(by_chain), sums.matrices + sum(matrices)
        )
        self.sweeps += sweeps

    def measure(self, coordinator: Coordinator, observable: Observable, sweeps: int) -> Estimate:
        """Return the mean of an observable's local values, over so many fresh samples from each chain."""
        chains = self._network.chains

        def work() -> list[np.ndarray]:
            coordinator.resident = None
            coordinator.broadcast(bind(start_sampler, self._plan, self._network.parameters))
            dealt, labels = deal_chains(len(chains), coordinator.n_workers), (*self._labels, _LABEL)
            return coordinator.scatter(
                [
                    bind(sweep_observable, observable, chains[rows], rows, labels, sweeps, self._power)
                    for rows in dealt
                ]
            )

        return Estimate(*_estimate_ratio(*np.hstack(coordinator.attempt(work))))

    def conclude(self, integrals: Integrals) -> VmcEstimate:
        """Return the means so far. The integrals tell whether to turn the holes' density into electrons'."""
        by_chain = self._sums.by_chain
        weights, energies = by_chain[:, _ENERGY].T
        spin_weights, spins = by_chain[:, _SPIN].T
        accepted = by_chain[:, _ACCEPTED]
        acceptances = float(accepted.mean())
        matrices = self._sums.matrices / spin_weights.sum()
        matrices = (matrices + matrices.swapaxes(1, 2)) / 2
        return VmcEstimate(
            *_estimate_ratio(energies, weights),
            *_estimate_ratio(spins, spin_weights),
            sweeps=self.sweeps,
            acceptances=acceptances,
            n_stuck=int((accepted < _STUCK_PART * acceptances).sum()) if acceptances >= _LEAST_MOVES else 0,
            rdm1s=np.eye(integrals.norb) - matrices[:2] if has_holes(integrals) else matrices[:2],
            spin_correlations=matrices[2],
        )


def _estimate_ratio(sums: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the ratio of two totals over independent chains, and its standard error to first order."""
    mean = sums.sum() / weights.sum()
    return float(mean), float(np.std(sums - mean * weights, ddof=1) / weights.mean() / len(sums) ** 0.5)


def start_sampler(worker: Worker, plan: SamplerPlan, parameters: np.ndarray) -> None:
    """Keep a ``MetropolisSampler`` on a worker, with these flat parameters loaded."""
    sampler = MetropolisSampler(worker, plan)
    sampler.wave_function.load(worker.device.xp.asarray(parameters))
    worker.keep(sampler)


def sweep(
    worker: Worker, particles: np.ndarray, rows: slice, labels: tuple[int, int], sweeps: range, power: float
) -> Sums:
    """Sample this worker's chains.

    Args:
        worker: One on which ``start_sampler`` has run.
        particles: The chains' packed configurations, shape ``(n, words)``.
        rows: Their places among all chains.
        labels: Of the random numbers.
        sweeps: The numbers of the sweeps to do. A burn-in comes before sweep 0.
        power: The chains sample |psi|^power.

    Returns:
        Their sums, on the host. The first worker returns the matrices of all, and the others 0.
    """
    sampler = worker.recall(MetropolisSampler)
    xp = worker.device.xp
    chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(particles))
    parts = [chains.select(part) for part in sampler.split(chains)]
    part_sums = worker.team.map(lambda part: _sweep_part(sampler, part, labels, sweeps, power), parts)
    reached, by_chain, matrices = zip(*part_sums, strict=True)
    total = worker.group.add(sum(matrices[1:], matrices[0]))
    to_host = worker.device.to_host
    return Sums(
        to_host(xp.concatenate(reached)), to_host(xp.concatenate(by_chain)), 0 if worker.group.rank else total
    )


def sweep_observable(
    worker: Worker,
    observable: Observable,
    particles: np.ndarray,
    rows: slice,
    labels: tuple[int, ...],
    sweeps: int,
    power: float,
) -> np.ndarray:
    """Return each chain's sums A and W, shape ``(2, n)``. The arguments are as in ``sweep``."""
    sampler, xp, to_host = worker.recall(MetropolisSampler), worker.device.xp, worker.device.to_host
    chains = Chains(xp.arange(rows.start, rows.stop, dtype=np.uint64), xp.asarray(particles))
    sums, counts = np.zeros((2, len(particles))), replace(worker.searches.hamiltonian.sector, parity_masks=())
    for number in range(sweeps if len(particles) else 0):
        walk = sampler.walk(chains, *labels, number, power=power, sweeps=1 if number else BURN_IN)
        chains, amplitudes = chains._replace(particles=walk.chains), to_host(walk.amplitudes)
        occupations = unpack_bits(to_host(walk.chains) ^ sampler.complement, 2 * sampler.norb)
        sources, reached, values = list_elements(observable, occupations)
        inside = counts.contains(reached)  # The state has no amplitude with other electron counts.
        others = to_host(sampler.wave_function.evaluate(xp.asarray(reached[inside] ^ sampler.complement)))
        local = np.bincount(sources[inside], values[inside].real * others, len(particles)) / amplitudes
        sums += np.abs(amplitudes) ** (2 - power) * np.array([local, np.ones(len(local))])
    return sums


def _sweep_part(
    sampler: MetropolisSampler, chains: Chains, labels: tuple[int, int], sweeps: range, power: float
) -> Sums:
    """Sample one thread's chains.

    With m_p = (n_p,up - n_p,down) / 2, the local S_p . S_q is m_p m_q plus half the exchange of the two
    spins, and m_p^2 + |m_p| for p = q. An exchange is counted whole at one of (p, q) and (q, p), and
    ``conclude`` symmetrises.
    """
    xp = sampler.xp
    norb = sampler.norb
    by_chain = xp.zeros((len(chains.numbers), 5))
    matrices = xp.zeros((3, norb, norb))
    diagonal = xp.arange(norb)
    for number in sweeps:
        if not number:
            burn_in = sampler.walk(chains, *labels, 0, 3, power=power, sweeps=BURN_IN)
            chains = chains._replace(particles=burn_in.chains)
        walk = sampler.walk(chains, *labels, number, power=power)
        chains = chains._replace(particles=walk.chains)
        weights, occupations, energies, _ = sampler.measure(
            chains, walk.amplitudes, *labels, number, power=power
        )
        by_chain[:, _ENERGY] += xp.stack([weights, weights * energies], axis=1)
        by_chain[:, _ACCEPTED] += walk.accepted
        if number % _PROPERTY_PERIOD:
            continue
        exchanges = sampler.draw_terms(sampler.final_exchanges, chains, walk.amplitudes, *labels, number, 2)
        hops = sampler.draw_terms(sampler.hops, chains, walk.amplitudes, *labels, number, 4)
        spins = sampler.compute_local_spin(occupations, exchanges)
        by_chain[:, _SPIN] += xp.stack([weights, weights * spins], axis=1)
        exchanged = _sum_by_hop(sampler, exchanges, weights)
        hopped = _sum_by_hop(sampler, hops, weights)
        for spin in (0, 1):
            matrices[spin] += hopped[:, spin, :, spin]
            matrices[spin, diagonal, diagonal] += weights @ occupations[:, spin::2]
        moments = (occupations[:, ::2] - occupations[:, 1::2]) / 2
        matrices[2] += (moments.T * weights) @ moments + exchanged.sum(axis=(1, 3))
        matrices[2, diagonal, diagonal] += weights @ abs(moments)
    return Sums(chains.particles, by_chain, matrices)


def _sum_by_hop(sampler: MetropolisSampler, terms: Couplings, weights: Array) -> Array:
    """Sum weighted terms by where their first particle leaves and arrives, shape ``(norb, 2, norb, 2)``."""
    norb = sampler.norb
    values = terms.weights * weights.take(terms.sources)
    return sum_by_position(values, terms.hops, 4 * norb**2, sampler.xp).reshape(norb, 2, norb, 2)
