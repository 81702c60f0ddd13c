"""The Hamiltonian among a batch of determinants, sharded over the workers."""

import math
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels import vectors as cpu_vectors
from anqs_dist.kernels.cuda import vectors as cuda_vectors
from anqs_dist.kernels.matrix import MatrixShare
from anqs_dist.kernels.pairs import Array
from anqs_dist.optimize.davidson import Eigenpair, Guess, find_lowest_eigenpair, find_realising_phase
from anqs_dist.parallel.halo import Halo, plan_routes
from anqs_dist.parallel.worker import Worker
from anqs_dist.threads import Team


class Expectation(NamedTuple):
    """A vector v, normalised, with its product and all the sums that one reduction can give.

    Attributes:
        vector, product: This worker's rows.
        norm: What the vector was divided by.
        energy: The expectation of H, without the penalty.
        s_squared: That of S^2, or None if spin is left out.
        ipr: The inverse participation ratio, the sum of |v|^4.
        bilinear: The sums of v v and of v times the product, with no complex conjugate.
    """

    vector: Array
    product: Array
    norm: float
    energy: float
    s_squared: float | None
    ipr: float
    bilinear: tuple[complex, complex]


class ShardedMatrix:
    """H + penalty S^2. A worker owns some rows of every vector, and finds some of the coupled pairs.

    All workers must make each call together.

    Args:
        worker: This one.
        determinants: Its own rows of the batch.
        size: The number of all rows.
        penalty: In hartree. None leaves spin out altogether; 0 only measures it.
        keep: Whether to keep the pairs for further products, if they fit.

    Attributes:
        diagonal: This worker's rows of it, penalty included.
    """

    def __init__(
        self, worker: Worker, determinants: Array, size: int, *, penalty: float | None, keep: bool = True
    ) -> None:
        self._worker = worker
        self._penalty = penalty
        device, group, searches = worker.device, worker.group, worker.searches
        search, shares = searches.pairs, worker.list_shares(size)
        partition, marks = plan_routes(group, search, determinants, shares[0].parts)
        if penalty is not None and group.size > 1:
            marks[device.xp.arange(len(marks)), searches.spin.find_owners(determinants, group.size)] = True
        self._halo = Halo(group, marks)
        needed = self._halo.spread(determinants)
        self._team = worker.team if len(shares) > 1 else Team(1)
        index, self.diagonal = self._team.map(
            lambda job: job(),
            [lambda: search.index(needed, partition), lambda: search.diagonal(determinants)],
        )
        budget = worker.measure_budget() // len(shares) if keep else 0
        self._pairs = [MatrixShare(device, search, index, share, budget) for share in shares]
        self._swaps, self._spin_diagonal = [], self.diagonal  # Without spin, its sum is not read.
        if penalty is not None:
            self._spin_diagonal = searches.spin.diagonal(determinants)
            self.diagonal += penalty * self._spin_diagonal
            index = searches.spin.index(needed)
            self._swaps = [MatrixShare(device, searches.spin, index, share, budget) for share in shares]

    @property
    def n_pairs(self) -> int:
        """The Hamiltonian's coupled pairs on this worker, known after the first product."""
        return sum(share.n_pairs for share in self._pairs)

    def multiply(self, vector: Array) -> Array:
        """From this worker's rows of a vector to the same rows of the product."""
        return self._apply(vector, measure_spin=False)[0]

    def to_dense(self) -> np.ndarray:
        """Return the whole matrix on the host. The group must be of one."""
        to_host, size = self._worker.device.to_host, len(self.diagonal)
        half = np.diag(to_host(self.diagonal) / 2).astype(float if self._worker.searches.is_real else complex)
        for shares, factor in ((self._pairs, 1.0), (self._swaps, self._penalty or 0.0)):
            for rows, columns, values in (
                map(to_host, chunk) for share in shares for chunk in share.iterate()
            ):
                np.add.at(half.reshape(-1), rows.astype(np.int64) * size + columns, factor * values)
        return half + half.conj().T

    def expect(self, vector: Array) -> Expectation:
        """Multiply a vector of any norm, and take its expectations."""
        device = self._worker.device
        product, swaps = self._apply(vector, measure_spin=True)
        vectors = device.select(numba=cpu_vectors, cuda=cuda_vectors)
        own = vectors.sum_moments(vector, product, self._spin_diagonal, device.xp)
        spin_sum = own[2:3]
        for part in swaps:
            spin_sum += part
        square, *sums = self._worker.group.add(own).tolist()
        value, spin, fourth, *bilinear = (each / square.real for each in sums)
        energy = value.real - (self._penalty or 0.0) * spin.real
        norm, s_squared = math.sqrt(square.real), None if self._penalty is None else spin.real
        product *= 1 / norm
        ipr = fourth.real / square.real
        return Expectation(vector * (1 / norm), product, norm, energy, s_squared, ipr, tuple(bilinear))

    def diagonalise(self, start: Expectation, *, tolerance: float, max_products: int) -> Eigenpair:
        """Improve a vector towards the lowest eigenvector: a real one if the matrix is real."""
        value = start.energy + (self._penalty or 0.0) * (start.s_squared or 0.0)
        guess = Guess(start.vector, start.product, 1.0, value)
        if self._worker.searches.is_real and start.vector.dtype.kind == "c":
            # For a phase t, Re(t v) A Re(t v) = (v* A v + Re(t^2 v A v)) / 2.
            turn = find_realising_phase(start.bilinear[0])
            square, energy = ((turn**2 * each).real for each in start.bilinear)
            vector, product = ((turn * each).real for each in (start.vector, start.product))
            guess = Guess(vector, product, (1 + square) / 2, (value + energy) / 2)
        problem = (self._worker.group, self.multiply, self.diagonal, guess)
        return find_lowest_eigenpair(*problem, max_products=max_products, tolerance=tolerance)

    def _apply(self, vector: Array, *, measure_spin: bool) -> tuple[Array, list[Array]]:
        """Return the product, and each thread's part of the expectation of S^2 less its diagonal."""
        xp, is_alone = self._worker.device.xp, self._worker.group.size == 1
        needed = self._halo.spread(vector)
        spins = [None] * len(self._swaps) * measure_spin

        def apply(thread: int) -> Array:
            out = self.diagonal * vector if is_alone and not thread else xp.zeros_like(needed)
            if spins:
                swapped = self._swaps[thread].add_product(needed, xp.zeros_like(needed))
                spins[thread] = xp.vdot(needed, swapped)
                out += self._penalty * swapped
            elif self._penalty:
                self._swaps[thread].add_product(self._penalty * needed, out)
            return self._pairs[thread].add_product(needed, out)

        first, *others = self._team.map(apply, range(len(self._pairs)))
        product = self._halo.collect(sum(others, first))
        return product if is_alone else product + self.diagonal * vector, spins
