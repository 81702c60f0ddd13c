"""A trained network as a ``State``, whose properties are Monte Carlo means with standard errors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from anqs_dist.bits import unpack_bits
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.tables import has_holes
from anqs_dist.methods.vmc.densities import N_GROUPS, convert_holes, finish_two_particle, sum_two_particle
from anqs_dist.methods.vmc.estimation import (
    LABEL,
    Estimation,
    Plan,
    VmcEstimate,
    estimate_ratio,
    follow_chains,
    weigh_evenly,
)
from anqs_dist.methods.vmc.projection import symmetrise
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler
from anqs_dist.orbitals.rotation import rotate_pair_tensor
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.observables import compute_spin_correlations, name_densities
from anqs_dist.properties.state import Estimate, Hardware, Observable, State, list_elements, open_workers

# The samples that enter the two-particle matrices at once have about so many frozen ratios.
_BATCH_RATIOS = 1 << 22


@dataclass(frozen=True, eq=False)
class SampledState(State):
    """A trained network, with what its final estimate has measured.

    Attributes:
        hamiltonian: Gives the orbitals, and the moves of the chains.
        estimation: Samples any other property afresh, for as many sweeps as the estimate had.
    """

    hamiltonian: Hamiltonian
    estimation: Estimation
    estimate: VmcEstimate

    @property
    def has_spin_correlations(self) -> bool:
        """Whether the estimate has them over the Hamiltonian's orbitals, so that they cost nothing."""
        return self.estimation.network.rotation is None

    def expect(self, observable: Observable, **hardware: Unpack[Hardware]) -> Estimate:
        if self.estimation.network.rotation is not None:
            raise InputError(
                "this network works in local orbitals of its own, and has no amplitudes in the given "
                "ones. Load the Hamiltonian with orbitals='local' or 'canonical', or use make_rdm12"
            )
        plan, sweeps = self._plan, range(self.estimate.sweeps)
        with open_workers(self.hamiltonian, **hardware) as coordinator:
            sums = self.estimation.run_chains(
                coordinator, lambda chains: bind(sweep_observable, chains, plan, sweeps, observable)
            )
        return estimate_ratio(*np.hstack(sums))

    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        return self.estimate.rdm1s[0].copy(), self.estimate.rdm1s[1].copy()

    def estimate_error(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """Move the density matrices as each group of chains does, which is the jackknife."""
        if (deviations := self.estimate.deviations) is None:
            return None
        centre = function(self.estimate.rdm1s)
        return np.linalg.norm(
            [function(self.estimate.rdm1s + each[:2]) - centre for each in deviations], axis=0
        )

    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        arrays = self.name_densities(**hardware)
        return (arrays["dm1a"], arrays["dm1b"]), (arrays["dm2aa"], arrays["dm2ab"], arrays["dm2bb"])

    def measure_spin_correlations(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray | None]:
        if not self.has_spin_correlations:
            arrays = self.name_densities(**hardware)
            return arrays["spin_correlations"], arrays["spin_correlations_error"]
        deviations = self.estimate.deviations
        errors = None if deviations is None else np.linalg.norm(deviations[:, 2], axis=0)
        return self.estimate.spin_correlations.copy(), errors

    def name_densities(self, **hardware: Unpack[Hardware]) -> dict[str, np.ndarray]:
        """All come from the same fresh samples, so that they give the energy with little noise."""
        plan, sweeps, rotation = self._plan, range(self.estimate.sweeps), self.estimation.network.rotation
        with open_workers(self.hamiltonian, **hardware) as coordinator:
            return self.estimation.run_chains(
                coordinator, lambda chains: bind(sample_densities, chains, plan, sweeps, rotation)
            )[0]

    @property
    def _plan(self) -> Plan:
        return self.estimation.plan._replace(labels=(*self.estimation.plan.labels, LABEL))


def sweep_observable(
    worker: Worker, start: Chains, plan: Plan, sweeps: range, observable: Observable
) -> np.ndarray:
    """Return each chain's sums of the weighted local values and of the weights, shape ``(2, n)``."""
    sampler, to_host = worker.recall(MetropolisSampler), worker.device.to_host
    sums, complement = np.zeros((2, n := len(start.numbers))), sampler.tables.complement
    counts = replace(worker.searches.hamiltonian.sector, parity_masks=())

    def evaluate(particles: np.ndarray) -> np.ndarray:
        return to_host(
            sampler.transform(worker.device.xp.asarray(particles), sampler.operations)[1].mean(axis=1)
        )

    for _, chains, amplitudes, _ in follow_chains(sampler, start, plan, sweeps if n else range(0)):
        particles = to_host(chains.particles)
        sources, reached, values = list_elements(
            observable, unpack_bits(particles ^ complement, 2 * sampler.norb)
        )
        inside = counts.contains(reached)  # The state has no amplitude with other electron counts.
        products = np.bincount(
            sources[inside], values[inside].real * evaluate(reached[inside] ^ complement), n
        )
        own = evaluate(particles)
        sums += np.array([products, own]) * own / np.abs(to_host(amplitudes)) ** plan.sampling.power
    return sums


def sample_densities(
    worker: Worker, start: Chains, plan: Plan, sweeps: range, rotation: np.ndarray | None
) -> dict[str, np.ndarray]:
    """On the first worker, return all density matrices by name, each with its standard error.

    Group g has the weight W_g and the mean m_g. The squared error of their mean m is, for G groups,
    G / (G - 1) sum_g W_g^2 (m_g - m)^2 / (sum_g W_g)^2.
    """
    sampler, xp = worker.recall(MetropolisSampler), worker.device.xp
    norb, threshold = sampler.norb, plan.sampling.threshold
    # An excitation is drawn by its element, which keeps the energy quiet, and by a weight that all share.
    n_singles = sum(each * (norb - each) for each in sampler.counts)
    operator = sampler.weigh_excitations(
        abs(sampler.hopping) + weigh_evenly(threshold, n_singles),
        abs(sampler.tables.eri) + weigh_evenly(threshold, n_singles**2 // 8),
    )
    # A sample's number, which gives its random numbers and its group, stands for its chain and its sweep.
    visits = [
        (chains.numbers + np.uint64(number << 32), chains.particles, amplitudes)
        for number, chains, amplitudes, _ in follow_chains(sampler, start, plan, sweeps)
    ]
    numbers, particles, amplitudes = (xp.concatenate(each) for each in zip(*visits, strict=True))
    moments: dict[str, np.ndarray] = {}
    weights, batch = np.zeros(N_GROUPS), math.ceil(_BATCH_RATIOS / (2 * norb) ** 2)
    for group in range(N_GROUPS):
        rows, sums = xp.flatnonzero(numbers.astype(np.int64) % N_GROUPS == group), 0
        for own in (rows[first : first + batch] for first in range(0, max(1, len(rows)), batch)):
            samples = sampler.describe(
                Chains(numbers[own], particles[own]), amplitudes[own], plan.sampling.power
            )
            drawn = sampler.draw(operator, samples, plan.sampling, *plan.labels, 1)
            ratios = sampler.project(samples).ratios
            sums += sum_two_particle(sampler, samples._replace(weights=samples.weights * ratios), *drawn)
        total = worker.group.add(sums)
        weights[group] = weight = total[0]
        if worker.group.rank == 0:
            means = _name_means(sampler, total, rotation)
            for name, mean in means.items():
                moments[name] = moments.get(name, 0) + weight * np.array(
                    [mean, weight * mean, weight * mean**2]
                )
    arrays = {}
    for name, (first, mixed, second) in moments.items():
        arrays[name] = mean = first / weights.sum()
        squares = (second - 2 * mean * mixed + mean**2 * (weights @ weights)).clip(0)
        arrays[f"{name}_error"] = np.sqrt(squares * N_GROUPS / (N_GROUPS - 1)) / weights.sum()
    return arrays


def _name_means(
    sampler: MetropolisSampler, sums: np.ndarray, rotation: np.ndarray | None
) -> dict[str, np.ndarray]:
    matrices = [symmetrise(sampler.group, each) for each in finish_two_particle(sums, sampler.norb)]
    one, two = map(list, convert_holes(*matrices) if has_holes(sampler.integrals) else matrices)
    if rotation is not None:
        one = [rotation @ each @ rotation.T for each in one]
        two = [rotate_pair_tensor(each, rotation.T) for each in two]
    return name_densities(one, two) | {"spin_correlations": compute_spin_correlations(one, two)}
