"""Metropolis sampling on one worker, and the local values of H and S^2 at the samples.

For an operator O and a real wave function psi,

    <O> = sum_x psi(x)^2 O_loc(x) / sum_x psi(x)^2,    O_loc(x) = sum_y O_xy psi(y) / psi(x).

The chains sample |psi|^power, so <O> is estimated by sum w O_loc / sum w with the importance weights
w = |psi|^(2 - power). A power of 2 needs no weights, but gives heavy tails: the configurations that carry the
dynamic correlation are then rare, and their local energies huge.

The sum over y is itself partly sampled, without bias (``kernels/couplings.py``). Random numbers are hashes of
a chain's number and of some *labels*: integers such as the seed and the iteration, and last the purpose.
"""

from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.metropolis import Moves, Walk, list_moves
from anqs_dist.kernels.couplings import Couplings, CouplingSampler, Draw, FrozenRatios, prepare_operator
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.rows import GOLDEN, make_key, mix_words, sum_by_position, unpack_rows
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.methods.vmc.network import SampledNetwork, count_particles, list_irreps
from anqs_dist.methods.vmc.projection import Operations
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.worker import Worker

# For independent particles, filling an orbital of mean occupation n multiplies |psi| by sqrt(n / (1 - n)).
# That guess is the floor of a coupling's probability. It is softened, since correlation evens occupations
# out.
_RATIO_POWER = 0.4
_LEAST_FILLING = 0.02
# In hartree: a block of integrals with a smaller norm is screened.
_SCREENING = 1e-3
# A sample's threshold is lowered by its weight over the mean weight, but by no more than this factor either
# way.
_MOST_EMPHASIS = 4.0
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


class Sampling(NamedTuple):
    """Where the effort goes. It changes the noise of a mean, and never its expectation.

    Attributes:
        power: The chains sample |psi|^power.
        threshold: The epsilon of ``kernels/couplings.py`` for a sample of the mean weight, in hartree.
        mean_weight: That of recent samples; 0 if it is not known.
        spin_weight, hop_weight: As in ``Draw``, in hartree.
    """

    power: float
    threshold: float
    mean_weight: float = 0.0
    spin_weight: float = 0.0
    hop_weight: float = 0.0


class Samples(NamedTuple):
    """One configuration x from each of n chains, with all that needs no other amplitude.

    Attributes:
        amplitudes: psi(x), shape ``(n,)``.
        weights: The importance weights |psi|^(2 - power).
        occupations: The particles' zeros and ones, shape ``(n, 2 norb)``.
        diagonal: H_xx, in hartree.
    """

    chains: Chains
    amplitudes: Array
    weights: Array
    occupations: Array
    diagonal: Array
    frozen: FrozenRatios


class LocalValues(NamedTuple):
    """Unbiased estimates at each sample.

    Attributes:
        energies, spins: Of the local energy, in hartree, and of the local S^2.
        noise: Of the variance that the choice of couplings has added to each local energy.
        couplings: Those that were kept.
        corrections: For each, its true ratio of amplitudes less its guess, over its probability.
    """

    energies: Array
    spins: Array
    noise: Array
    couplings: Couplings
    corrections: Array


class Projection(NamedTuple):
    """R = (P phi)(x) / phi(x) at each sample, as in ``projection.py``.

    Attributes:
        ratios: R, shape ``(n,)``.
        particles: The images of x under the m operations; shape ``(n, m, words)``.
        terms: What each adds to R, shape ``(n, m)``.
    """

    ratios: Array
    particles: Array
    terms: Array


class MetropolisSampler:
    """A network, and the Hamiltonian's tables in its orbitals, on one worker. Its threads may share it.

    Attributes:
        integrals: In the network's orbitals.
        group, operations: Those on which the network is projected.
        reference_energy: That of a low determinant, in hartree.
        hopping: The Fock matrix of evenly filled orbitals, by which moves are proposed.
    """

    def __init__(self, worker: Worker, network: SampledNetwork) -> None:
        if not isinstance(integrals := worker.searches.hamiltonian.operator, Integrals):
            raise TypeError("Monte Carlo needs integrals")
        self.integrals = integrals = network.rotate(integrals)
        self.worker, self.xp, self.norb = worker, worker.device.xp, integrals.norb
        self.wave_function = network.ansatz.build(worker.device)
        self.tables = tables = make_string_tables(integrals)
        self.counts = up, down = count_particles(integrals)
        fillings = network.fillings.clip(_LEAST_FILLING, 1 - _LEAST_FILLING)
        self._importances, self._floor = (fillings / (1 - fillings)) ** _RATIO_POWER, network.ansatz.floor
        self._couplings = worker.device.make_coupling_sampler(
            prepare_operator(tables.h1, tables.eri, self._importances, _SCREENING)
        )
        self.reference_energy = tables.diagonal.constant
        self._reference = self.xp.asarray(tables.reference ^ tables.complement)
        self._linear = self.xp.asarray(tables.diagonal.linear)
        self._quadratic = self.xp.asarray(tables.diagonal.quadratic)
        filling = (up + down) / (2 * self.norb)
        self.hopping = tables.h1 + filling * (tables.same_spin + tables.other_spin).sum(axis=2)
        moves = list_moves(self.hopping, np.einsum("pqqp->pq", tables.eri), list_irreps(integrals))
        self._moves = Moves(*map(self.xp.asarray, moves))
        self.set_group(network.group)

    def set_group(self, group: np.ndarray | None) -> None:
        """Project on this group from now on."""
        self.group = group
        self.operations = Operations(
            np.array([[*range(1, 2 * self.norb + 1), 1]]) if group is None else group, self.xp
        )

    def transform(
        self, particles: Array, operations: Operations, numbers: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the images of each x under the operations ``numbers[x]``, or under all; and (g phi)(x)."""
        xp, n = self.xp, len(particles)
        numbers = xp.arange(operations.size) + xp.zeros((n, 1), np.int64) if numbers is None else numbers
        images, signs = operations.apply(particles, numbers)
        return images, signs * self.wave_function.evaluate(images.reshape(-1, images.shape[2])).reshape(
            signs.shape
        )

    def project(self, samples: Samples, leak: float = 0.0) -> Projection:
        """Apply P + ``leak`` (1 - P) at each sample."""
        xp, particles, size = self.xp, samples.chains.particles, self.operations.size
        if size == 1:
            return Projection(xp.ones(len(particles)), particles[:, None], xp.ones((len(particles), 1)))
        images, values = self.transform(particles, self.operations)
        terms = values / samples.amplitudes[:, None] * ((1 - leak) / size)
        terms[:, 0] += leak
        return Projection(terms.sum(axis=1), images, terms)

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

    def describe(self, chains: Chains, amplitudes: Array, power: float) -> Samples:
        """Return the chains' configurations as samples of |psi|^power, given psi there."""
        excited = unpack_rows(chains.particles ^ self._reference, 2 * self.norb, np.float64, self.xp)
        return Samples(
            chains,
            amplitudes,
            abs(amplitudes) ** (2 - power),
            unpack_rows(chains.particles, 2 * self.norb, np.float64, self.xp),
            self.reference_energy + (excited * (self._linear + excited @ self._quadratic / 2)).sum(axis=1),
            self.wave_function.freeze(chains.particles),
        )

    def measure(self, samples: Samples, sampling: Sampling, *labels: int) -> LocalValues:
        """Return the local values of H and S^2, from one draw of couplings.

        S^2 = S_z^2 + (S_+ S_- + S_- S_+) / 2. The second term gives 1/2 for each unpaired electron, and -1
        for each exchange of two unpaired electrons of opposite spin.
        """
        couplings, corrections = self.draw(self._couplings, samples, sampling, *labels)
        terms, (up, down) = couplings.elements * corrections, self.counts
        energies, exchanges, noise = (
            sum_by_position(each, couplings.sources, len(samples.weights), self.xp)
            for each in (
                terms,
                corrections * couplings.mark_exchanges(),
                terms**2 * (1 - couplings.probabilities),
            )
        )
        unpaired = abs(samples.occupations[:, ::2] - samples.occupations[:, 1::2]).sum(axis=1)
        spins = (up - down) ** 2 / 4 + unpaired / 2 + couplings.sums[:, 1] - exchanges
        return LocalValues(
            samples.diagonal + couplings.sums[:, 0] + energies, spins, noise, couplings, corrections
        )

    def weigh_excitations(self, singles: np.ndarray, doubles: np.ndarray) -> CouplingSampler:
        """Return a draw of all excitations, by weights that take the places of h1 and eri."""
        operator = prepare_operator(singles, doubles, self._importances, 0.0, has_fields=False)
        return self.worker.device.make_coupling_sampler(operator)

    def draw(
        self, operator: CouplingSampler, samples: Samples, sampling: Sampling, *labels: int
    ) -> tuple[Couplings, Array]:
        """Return some of an operator's couplings, and their ``LocalValues.corrections``."""
        emphasis = samples.weights / sampling.mean_weight if sampling.mean_weight else 0 * samples.weights + 1
        scales = self.xp.clip(emphasis, 1 / _MOST_EMPHASIS, _MOST_EMPHASIS) / sampling.threshold
        draw = Draw(
            samples.chains.make_keys(*labels), scales, self._floor, sampling.spin_weight, sampling.hop_weight
        )
        couplings = operator(samples.chains.particles, samples.frozen, draw)
        ratios = self.wave_function.evaluate(couplings.reached) / samples.amplitudes.take(couplings.sources)
        return couplings, (couplings.signs * ratios - couplings.guesses) / couplings.probabilities


def deal_chains(count: int, n_workers: int) -> list[slice]:
    """Return each worker's chains. Each slice begins at an even one, as training takes them in pairs."""
    runs = (share.slice_of((count + 1) // 2) for share in Share().split(n_workers))
    return [slice(min(2 * run.start, count), min(2 * run.stop, count)) for run in runs]
