r"""Moving a worker's chains, and the local values of operators where they stand.

The chains follow :math:`|\psi|^\alpha`, and a sample has the weight :math:`|\psi|^{2 - \alpha}`. With a
*power* of 2, the rare configurations where correlation is learnt would give heavy tails. The local
value of an operator is :math:`\sum_y O_{xy} \psi(y) / \psi(x)`, and its weighted mean is
:math:`\langle O \rangle`.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.moves import Moves, Walk, list_moves
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.couplings import (
    Couplings,
    CouplingSampler,
    SampledOperator,
    list_doubles,
    prepare_operator,
)
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.rows import GOLDEN, make_key, mix_words, unpack_rows
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.methods.vmc.start import count_particles, list_irreps
from anqs_dist.parallel.worker import Worker

# A local S^2 takes all exchanges of two spins if they are few, and is then quiet in a pure state. Else it
# tries so many in training. At the end, each property tries so many terms.
_FEW_SWAPS, _TRAINING_SWAPS, _PROPERTY_TERMS = 36, 10, 200
# Independent particles would give an orbital the appeal sqrt(n / (1 - n)). Correlation evens fillings out.
_APPEAL_POWER, _LEAST_FILLING = 0.4, 0.02
# Fewer chains than this leave a thread's kernels too little to work on at once.
_CHAINS_PER_THREAD = 32


class Chains(NamedTuple):
    """Some of the chains: their places among all, in uint64, and their packed particles."""

    numbers: Array
    particles: Array

    def make_keys(self, *labels: int) -> Array:
        """Return the key of each chain's noise for one purpose, whichever worker holds it."""
        return mix_words(np.int64(make_key(*labels)).view(np.uint64) + self.numbers * GOLDEN)


class Locals(NamedTuple):
    """For each chain its weight, occupations and local energy; and the couplings that all this took."""

    weights: Array
    occupations: Array
    energies: Array
    n_couplings: int


@dataclass(frozen=True)
class SamplerPlan:
    """What every worker needs to build its ``Sampler``."""

    ansatz: BackflowAnsatz
    fillings: np.ndarray
    threshold: float


class Sampler:
    """A wave function, and the Hamiltonian's tables, on one worker. Its threads may share it.

    Attributes:
        reference_energy: That of a low determinant.
        couplings: Draws from the Hamiltonian.
        few_swaps, many_swaps: Draw the off-diagonal part of S^2.
        hops: Draws from the sum of all one-particle hops.
    """

    def __init__(self, worker: Worker, plan: SamplerPlan) -> None:
        integrals, device = worker.searches.hamiltonian.operator, worker.device
        if not isinstance(integrals, Integrals):
            raise TypeError("Monte Carlo needs integrals")
        self.worker, self.xp, self.norb = worker, device.xp, integrals.norb
        self.wave_function = plan.ansatz.build(device)
        tables, (up, down) = make_string_tables(integrals), count_particles(integrals)
        self._spin_z = (up - down) / 2

        def prepare(operator: SampledOperator) -> CouplingSampler:
            return device.make_coupling_sampler(operator, 2 * self.norb, up + down)

        fillings, even = plan.fillings.clip(_LEAST_FILLING, 1 - _LEAST_FILLING), np.ones(self.norb)
        appeals = (fillings / (1 - fillings)) ** _APPEAL_POWER
        singles = (tables.h1, tables.same_spin, tables.other_spin)
        self.couplings = prepare(
            prepare_operator(plan.threshold, appeals, singles=singles, doubles=list_doubles(tables))
        )
        self.few_swaps, self.many_swaps = (
            prepare(prepare_operator(max(1, up * down / count), even, doubles=_list_swaps(self.norb)))
            for count in (_FEW_SWAPS if up * down <= _FEW_SWAPS else _TRAINING_SWAPS, _PROPERTY_TERMS)
        )
        n_hops = up * (self.norb - up) + down * (self.norb - down)
        self.hops = prepare(
            prepare_operator(max(1, n_hops / _PROPERTY_TERMS), even, singles=(np.ones_like(tables.h1),))
        )
        self.reference_energy = tables.diagonal.constant
        self._reference = self.xp.asarray(tables.reference ^ tables.complement)
        self._linear, self._quadratic = map(
            self.xp.asarray, (tables.diagonal.linear, tables.diagonal.quadratic)
        )
        filling = (up + down) / (2 * self.norb)
        hopping = tables.h1 + filling * (tables.same_spin + tables.other_spin).sum(axis=2)
        moves = list_moves(hopping, np.einsum("pqqp->pq", tables.eri), list_irreps(integrals))
        self._moves = Moves(*map(self.xp.asarray, moves))

    def split(self, chains: Chains) -> list[slice]:
        """Return the rows for each thread."""
        threads = max(1, min(self.worker.team.size, len(chains.numbers) // _CHAINS_PER_THREAD))
        return [share.slice_of(len(chains.numbers)) for share in Share().split(threads)]

    def walk(self, chains: Chains, *labels: int, power: float, sweeps: int = 1) -> Walk:
        """A sweep tries as many moves as there are orbitals."""
        keys, steps = chains.make_keys(*labels, 0), sweeps * self.norb
        return self.wave_function.walk(self._moves, chains.particles, keys, steps=steps, power=power)

    def measure(self, chains: Chains, amplitudes: Array, *labels: int, power: float) -> Locals:
        """Return unbiased local energies."""
        couplings = self.follow(self.couplings, chains, amplitudes, *labels, 1)
        excited = unpack_rows(chains.particles ^ self._reference, 2 * self.norb, np.float64, self.xp)
        energies = self.reference_energy + (excited * (self._linear + excited @ self._quadratic / 2)).sum(
            axis=1
        )
        energies += self.add_up(couplings.sources, couplings.weights, len(energies))
        occupations = unpack_rows(chains.particles, 2 * self.norb, np.float64, self.xp)
        return Locals(abs(amplitudes) ** (2 - power), occupations, energies, len(couplings.weights))

    def sum_spin(self, occupations: Array, swaps: Couplings) -> Array:
        """Return the local S^2 = S_z^2 + (unpaired electrons) / 2 - (exchanges of two of them)."""
        unpaired = abs(occupations[:, ::2] - occupations[:, 1::2]).sum(axis=1)
        return self._spin_z**2 + unpaired / 2 + self.add_up(swaps.sources, swaps.weights, len(unpaired))

    def follow(self, draw: CouplingSampler, chains: Chains, amplitudes: Array, *labels: int) -> Couplings:
        """Draw couplings, and multiply their weights by psi(y) / psi(x)."""
        couplings = draw(chains.particles, chains.make_keys(*labels))
        ratios = self.wave_function.evaluate(couplings.reached) / amplitudes.take(couplings.sources)
        return couplings._replace(weights=couplings.weights * ratios)

    def add_up(self, bins: Array, values: Array, length: int) -> Array:
        """Return the sum of the values in each bin."""
        return self.xp.bincount(bins, values, length) if len(bins) else self.xp.zeros(length)


def deal_chains(count: int, n_workers: int) -> list[slice]:
    """Give each worker a run of chains that begins at an even one, as ``Learner`` takes them in twos."""
    runs = (share.slice_of((count + 1) // 2) for share in Share().split(n_workers))
    return [slice(min(2 * run.start, count), min(2 * run.stop, count)) for run in runs]


def _list_swaps(norb: int) -> tuple[np.ndarray, ...]:
    """Return the off-diagonal part of S^2 as ``ExcitationLists`` do: -1 for each exchange of two spins."""
    has_swap = np.stack([np.triu(np.ones((norb, norb), bool), 1), np.zeros((norb, norb), bool)])
    targets = np.array([q << 16 | p for p, q in combinations(range(norb), 2)], np.uint32)
    return np.concatenate([[0], np.cumsum(has_swap)]), targets, -np.ones(len(targets))
