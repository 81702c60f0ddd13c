"""Metropolis sampling on one worker, and the local values of H and S^2 at the samples.

For an operator O and a real wave function psi,

    <O> = sum_x psi(x)^2 O_loc(x) / sum_x psi(x)^2,    O_loc(x) = sum_y O_xy psi(y) / psi(x).

The chains sample |psi|^power, so <O> is estimated by sum w O_loc / sum w with the importance weights
w = |psi|^(2 - power). A power of 2 needs no weights, but gives heavy tails: the configurations that carry the
dynamic correlation are then rare, and their local energies huge.

The sum over y is itself sampled without bias (``kernels/couplings.py``). Random numbers are hashes of a
chain's number and of some *labels*: integers such as the seed and the iteration, and last the purpose.
"""

from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.architecture import Moves, Walk, list_moves
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.kernels.couplings import (
    Couplings,
    CouplingSampler,
    SampledOperator,
    list_doubles,
    prepare_operator,
)
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.rows import GOLDEN, make_key, mix_words, sum_by_position, unpack_rows
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.methods.vmc.start import count_particles, list_irreps
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.worker import Worker

# In training, the local S^2 sums over all pairs of opposite spins if there are at most so many, and then has
# no variance in a spin eigenstate. Otherwise it samples about so many pairs.
_MOST_EXACT_EXCHANGES = 36
_TRAINING_EXCHANGES = 10
# The terms that each property samples in the final estimate.
_PROPERTY_TERMS = 200
# For independent particles, filling an orbital of mean occupation n multiplies |psi| by sqrt(n / (1 - n)).
# That guess guides the sampling of couplings. It is softened, since correlation evens occupations out.
_RATIO_POWER = 0.4
_LEAST_FILLING = 0.02
# Fewer chains than this leave a thread's kernels too little to work on at once.
_CHAINS_PER_THREAD = 32


class Chains(NamedTuple):
    """Some of the Markov chains.

    Attributes:
        numbers: Their places among all workers' chains; uint64, shape ``(n,)``.
        particles: Their packed configurations, shape ``(n, words)``.
    """

    numbers: Array
    particles: Array

    def select(self, rows: Array) -> "Chains":
        """Return those in a slice, or under a boolean mask."""
        return Chains(self.numbers[rows], self.particles[rows])

    def make_keys(self, *labels: int) -> Array:
        """Return the key of each chain's random numbers, which is the same whichever worker holds it."""
        return mix_words(np.int64(make_key(*labels)).view(np.uint64) + self.numbers * GOLDEN)


class LocalEnergies(NamedTuple):
    """One sample from each of n chains.

    Attributes:
        weights: The importance weights |psi|^(2 - power), shape ``(n,)``.
        occupations: The particles' zeros and ones, shape ``(n, 2 norb)``.
        energies: The local energies in hartree, shape ``(n,)``.
        n_couplings: The off-diagonal terms that were evaluated in all.
    """

    weights: Array
    occupations: Array
    energies: Array
    n_couplings: int


@dataclass(frozen=True)
class SamplerPlan:
    """What every worker needs to build its ``MetropolisSampler``.

    Attributes:
        ansatz: The network's shape.
        fillings: Those of ``BackflowNetwork``.
        threshold: Couplings weaker than about this, in hartree, are sampled rather than summed.
    """

    ansatz: BackflowAnsatz
    fillings: np.ndarray
    threshold: float


class MetropolisSampler:
    """A wave function, and the Hamiltonian's tables, on one worker. Its threads may share it.

    Attributes:
        reference_energy: That of a low determinant, in hartree.
        complement: XOR a determinant with this to get its particles; on the host.
        couplings: Samples the off-diagonal part of H.
        training_exchanges, final_exchanges: Sample that of S^2, with few and with many terms.
        hops: Samples the single excitations, each with the element 1, for the density matrix.
    """

    def __init__(self, worker: Worker, plan: SamplerPlan) -> None:
        integrals = worker.searches.hamiltonian.operator
        device = worker.device
        if not isinstance(integrals, Integrals):
            raise TypeError("Monte Carlo needs integrals")
        self.worker = worker
        self.xp = device.xp
        self.norb = integrals.norb
        self.wave_function = plan.ansatz.build(device)
        tables = make_string_tables(integrals)
        up, down = count_particles(integrals)
        self._spin_z = (up - down) / 2

        def prepare(operator: SampledOperator) -> CouplingSampler:
            return device.make_coupling_sampler(operator, 2 * self.norb, up + down)

        fillings = plan.fillings.clip(_LEAST_FILLING, 1 - _LEAST_FILLING)
        even = np.ones(self.norb)
        importances = (fillings / (1 - fillings)) ** _RATIO_POWER
        singles = (tables.h1, tables.same_spin, tables.other_spin)
        self.couplings = prepare(
            prepare_operator(plan.threshold, importances, singles=singles, doubles=list_doubles(tables))
        )
        n_exchanges = _MOST_EXACT_EXCHANGES if up * down <= _MOST_EXACT_EXCHANGES else _TRAINING_EXCHANGES
        self.training_exchanges, self.final_exchanges = (
            prepare(prepare_operator(max(1, up * down / count), even, doubles=_list_exchanges(self.norb)))
            for count in (n_exchanges, _PROPERTY_TERMS)
        )
        n_hops = up * (self.norb - up) + down * (self.norb - down)
        self.hops = prepare(
            prepare_operator(max(1, n_hops / _PROPERTY_TERMS), even, singles=(np.ones_like(tables.h1),))
        )
        self.complement = tables.complement
        self.reference_energy = tables.diagonal.constant
        self._reference = self.xp.asarray(tables.reference ^ tables.complement)
        self._linear = self.xp.asarray(tables.diagonal.linear)
        self._quadratic = self.xp.asarray(tables.diagonal.quadratic)
        # Moves are proposed by the Fock matrix of evenly filled orbitals.
        filling = (up + down) / (2 * self.norb)
        hopping = tables.h1 + filling * (tables.same_spin + tables.other_spin).sum(axis=2)
        moves = list_moves(hopping, np.einsum("pqqp->pq", tables.eri), list_irreps(integrals))
        self._moves = Moves(*map(self.xp.asarray, moves))

    def split(self, chains: Chains) -> list[slice]:
        """Return the rows for each thread."""
        threads = max(1, min(self.worker.team.size, len(chains.numbers) // _CHAINS_PER_THREAD))
        return [share.slice_of(len(chains.numbers)) for share in Share().split(threads)]

    def walk(self, chains: Chains, *labels: int, power: float, sweeps: int = 1) -> Walk:
        """Advance the chains by the Metropolis rule.

        Args:
            chains: Where they stand.
            *labels: Of the random numbers.
            power: They sample |psi|^power.
            sweeps: Each tries as many moves as there are orbitals.
        """
        keys = chains.make_keys(*labels, 0)
        steps = sweeps * self.norb
        return self.wave_function.walk(self._moves, chains.particles, keys, steps=steps, power=power)

    def measure(self, chains: Chains, amplitudes: Array, *labels: int, power: float) -> LocalEnergies:
        """Return unbiased estimates of E_loc(x) = H_xx + sum_(y != x) H_xy psi(y) / psi(x).

        Args:
            chains: The configurations x.
            amplitudes: psi(x), shape ``(n,)``.
            *labels: Of the random numbers.
            power: That of |psi| which the chains sample.
        """
        couplings = self.draw_terms(self.couplings, chains, amplitudes, *labels, 1)
        excited = unpack_rows(chains.particles ^ self._reference, 2 * self.norb, np.float64, self.xp)
        diagonal = (excited * (self._linear + excited @ self._quadratic / 2)).sum(axis=1)
        energies = self.reference_energy + diagonal
        energies += sum_by_position(couplings.weights, couplings.sources, len(energies), self.xp)
        occupations = unpack_rows(chains.particles, 2 * self.norb, np.float64, self.xp)
        return LocalEnergies(abs(amplitudes) ** (2 - power), occupations, energies, len(couplings.weights))

    def compute_local_spin(self, occupations: Array, exchanges: Couplings) -> Array:
        """Return the local S^2, from the chains' occupations and the terms drawn from its off-diagonal part.

        S^2 = S_z^2 + (S_+ S_- + S_- S_+) / 2. The second term gives 1/2 for each unpaired electron, and
        exchanges each two unpaired electrons of opposite spin.
        """
        unpaired = abs(occupations[:, ::2] - occupations[:, 1::2]).sum(axis=1)
        off_diagonal = sum_by_position(exchanges.weights, exchanges.sources, len(unpaired), self.xp)
        return self._spin_z**2 + unpaired / 2 + off_diagonal

    def draw_terms(self, draw: CouplingSampler, chains: Chains, amplitudes: Array, *labels: int) -> Couplings:
        """Sample the off-diagonal terms of a local value.

        Args:
            draw: Keeps each element O_xy of an operator with some probability p.
            chains: The configurations x.
            amplitudes: psi(x), shape ``(n,)``.
            *labels: Of the random numbers.

        Returns:
            The couplings that were kept, with the weights O_xy psi(y) / (p psi(x)).
        """
        couplings = draw(chains.particles, chains.make_keys(*labels))
        ratios = self.wave_function.evaluate(couplings.reached) / amplitudes.take(couplings.sources)
        return couplings._replace(weights=couplings.weights * ratios)


def deal_chains(count: int, n_workers: int) -> list[slice]:
    """Return each worker's chains. Each slice begins at an even one, as training takes them in pairs."""
    runs = (share.slice_of((count + 1) // 2) for share in Share().split(n_workers))
    return [slice(min(2 * run.start, count), min(2 * run.stop, count)) for run in runs]


def _list_exchanges(norb: int) -> tuple[np.ndarray, ...]:
    """Return the off-diagonal part of S^2 as ``ExcitationLists`` do: -1 for each exchange of two spins."""
    has_exchange = np.stack([np.triu(np.ones((norb, norb), bool), 1), np.zeros((norb, norb), bool)])
    targets = np.array([q << 16 | p for p, q in combinations(range(norb), 2)], np.uint32)
    return np.concatenate([[0], np.cumsum(has_exchange)]), targets, -np.ones(len(targets))
