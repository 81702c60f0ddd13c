"""Diagonalising among chosen determinants, and choosing better ones. This runs on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.optimize import linear_sum_assignment

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import HASHES, Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import draw_noise, flip_spins, sort_rows, sum_by_position, unique_rows
from anqs_dist.methods.ci_expansion import SPIN_TOLERANCE, CIExpansion, SpinControl
from anqs_dist.methods.sci.external import Gains, Request, weigh_external
from anqs_dist.methods.sci.vectors import Shard
from anqs_dist.optimize.davidson import find_lowest_eigenvectors
from anqs_dist.parallel.matrix import ShardedMatrix
from anqs_dist.parallel.selection import break_ties, select_lowest
from anqs_dist.parallel.worker import Worker

# Residual norms. The error of an energy is about their square over the gap to the next state.
LOOSE, TIGHT = 1e-3, 2e-6
MAX_PRODUCTS = 2000
# Without starting vectors, one worker diagonalises up to so many determinants as a dense matrix.
_MOST_DENSE = 700
# Selection lowers its threshold until it has this many candidates for each determinant that it wants.
_CANDIDATES, _FEWEST_CANDIDATES = 8, 2
_LEAST_THRESHOLD = 1e-11
# In hartree: a determinant whose diagonal element lies nearer the energy is weighed as if it lay so far.
_LEAST_EXCITATION = 0.05
# So much noise keeps the starts of several roots independent, even if pruning has made two alike.
_TRACE = 1e-4
# How often in one diagonalisation the spin penalty may be quadrupled.
_MOST_RAISES = 5


class Convergence(NamedTuple):
    """How well to diagonalise.

    Attributes:
        tolerance: On the norm of each residual.
        drops_penalty: Whether to do without the spin penalty, wherever the spin stays right without it. In a
            truncated space H and S^2 do not commute, so the penalty costs some energy.
        max_products: The most steps of Davidson's method for each root.
    """

    tolerance: float = LOOSE
    drops_penalty: bool = False
    max_products: int = MAX_PRODUCTS


@dataclass
class SubspaceSolver:
    """Works on spaces of determinants from one sector.

    All workers must make each call together. States and shards are each worker's own part, on its device.
    Several states always share their determinants.

    Attributes:
        spin: Its penalty is raised whenever a state of a higher spin gets in among the wanted ones.
        n_wanted: How many of the lowest states are wanted. Any further ones are spare.
    """

    worker: Worker
    sector: Sector
    spin: SpinControl
    n_wanted: int = 1

    def __post_init__(self) -> None:
        if self.spin.is_folded:
            self.worker = self.worker.fold()

    def count(self, determinants: Array) -> int:
        """Return how many all workers have together."""
        return int(self.worker.group.add(len(determinants)))

    def count_unfolded(self, determinants: Array) -> int:
        """Return for how many determinants those of all workers stand."""
        n_open = (flip_spins(determinants) != determinants).any(axis=1).sum() if self.spin.is_folded else 0
        return int(self.worker.group.add(len(determinants) + n_open))

    def stack(self, states: Sequence[CIExpansion]) -> Shard:
        """Return the determinants of some states, with the coefficients of all."""
        return Shard(
            states[0].determinants, self.worker.device.xp.stack([each.coefficients for each in states])
        )

    def list_couplings(self, determinant: np.ndarray) -> Array:
        """Return the moduli of the off-diagonal elements of one determinant, shape ``(1, words)``."""
        xp, search = self.worker.device.xp, self.worker.searches.external
        source = Terms(xp.asarray(determinant), xp.ones(1))
        stream = search.iterate_terms(source, threshold=0.0, salt=0, hashes=range(HASHES))
        return xp.concatenate([xp.zeros(0), *(xp.abs(terms.values) for terms in stream)])

    def diagonalise(
        self, start: Shard, count: int, convergence: Convergence, seed: int = 0
    ) -> list[CIExpansion]:
        """Return the ``count`` lowest states of H + penalty S^2, or all if there are fewer.

        Args:
            start: The determinants, and coefficients near some of the states. The others start from noise,
                which overlaps every state whatever symmetries the sector leaves unused.
            count: The number of states. Their energies are those of H alone.
            convergence: How well.
            seed: Of the noise.
        """
        spin = self.spin
        if convergence.drops_penalty and spin.penalty and not spin.gap:
            states = self._find_lowest(start, count, 0.0, convergence, seed)
            if max(map(spin.measure_excess, states)) < SPIN_TOLERANCE / 2:
                return states
        for _ in range(_MOST_RAISES):
            states = self._find_lowest(start, count, self.spin.penalty, convergence, seed)
            # A state that is merely mixed has been truncated, and a higher penalty would only distort it.
            intruders = [each for each in states[: self.n_wanted] if spin.has_higher_spin(each)]
            if not self.spin.penalty or not any(map(spin.find_multiplicity, intruders)):
                return states
            self.spin = replace(spin, penalty=4 * self.spin.penalty)
            kept = [each for each in states if not spin.has_higher_spin(each)]
            start = self.stack(kept) if kept else Shard(start.determinants, start.coefficients[:0])
        return self._find_lowest(start, count, self.spin.penalty, convergence, seed)

    def _find_lowest(
        self, start: Shard, count: int, penalty: float | None, convergence: Convergence, seed: int
    ) -> list[CIExpansion]:
        group, xp, (determinants, starts) = self.worker.group, self.worker.device.xp, start
        tolerance, _, max_products = convergence
        size, dtype = self.count(determinants), np.float64 if self.worker.searches.is_real else np.complex128
        matrix, count = ShardedMatrix(self.worker, determinants, size, penalty=penalty), min(count, size)
        if not len(starts) and group.size == 1 and size <= _MOST_DENSE:
            vectors, converged = (
                xp.asarray(eigh(matrix.to_dense(), subset_by_index=(0, count - 1))[1].T),
                True,
            )
        elif count == 1 and len(starts):
            guess = matrix.expect(starts[0].astype(dtype))
            _, vector, converged = matrix.diagonalise(guess, tolerance=tolerance, max_products=max_products)
            vectors = vector[None]
        else:
            envelope = 1 / (1 + matrix.diagonal - select_lowest(group, matrix.diagonal, 1).last) / size**0.5
            noise = [envelope * draw_noise(determinants, seed * count + root, xp) for root in range(count)]
            vectors, given = xp.stack(noise).astype(dtype), min(count, len(starts))
            vectors[:given] = starts[:given] + _TRACE * vectors[:given]
            vectors, converged = find_lowest_eigenvectors(
                group,
                matrix.multiply,
                matrix.diagonal,
                vectors,
                max_products=max_products,
                tolerance=tolerance,
            )
        if not converged and max_products == MAX_PRODUCTS:
            self.worker.warnings.append(
                f"Davidson's method has not converged in {MAX_PRODUCTS} steps; "
                "its energy is still an upper bound."
            )
        return [self._measure(matrix, Terms(determinants, vector)) for vector in vectors]

    def _measure(self, matrix: ShardedMatrix, terms: Terms) -> CIExpansion:
        """Normalise a vector, make its leading coefficient positive, and take its expectations."""
        leading = self.find_leading(terms).values[0]
        found = matrix.expect(terms.values * (abs(leading) / leading).item())
        return CIExpansion(terms.determinants, found.vector, found.energy, found.s_squared)

    def match(self, states: Sequence[CIExpansion], start: Shard) -> list[int]:
        """Give each state a different starting vector, so that the sum of their squared overlaps is largest.

        Return the rows of those vectors. If the states outnumber them, the rest get the following numbers.
        """
        overlaps, starts = np.zeros((len(states), len(states))), start.coefficients[: len(states)]
        if len(starts) and len(states) > 1:
            own = self.stack(states).coefficients.conj() @ starts.T
            overlaps[:, : len(starts)] = np.abs(self.worker.group.add(own))
        return linear_sum_assignment(overlaps**2, maximize=True)[1].tolist()

    def find_leading(self, terms: Terms) -> Terms:
        """Return, on the host, the one determinant of all workers that has the largest coefficient."""
        chosen = self._locate_leading(terms)
        return Terms(*(self.worker.group.add(array[chosen].sum(axis=0, keepdims=True)) for array in terms))

    def _locate_leading(self, terms: Terms) -> Array:
        """Return the position of that determinant on the worker that holds it, and none on the others."""
        xp = self.worker.device.xp
        scores = break_ties(-xp.abs(terms.values), terms.determinants, xp)
        return select_lowest(self.worker.group, scores, 1).positions

    def find_median(self, state: CIExpansion) -> float:
        """Return the median modulus of the coefficients."""
        moduli, size = self.worker.device.xp.abs(state.coefficients), self.count(state.determinants)
        ranks = sorted({(size + 1) // 2, size // 2 + 1})
        return sum(select_lowest(self.worker.group, moduli, rank).last for rank in ranks) / len(ranks)

    def select(self, state: CIExpansion, count: int, guess: float | None = None) -> Gains:
        """Return at most ``count`` external determinants that gain most, through the strongest couplings.

        ``guess`` is a threshold that should reach plenty of them. It is kept unless it reaches far fewer.
        """
        # Both terms are only a first guess, which errs on the high side, where a pass is cheap.
        threshold = guess or max(0.3 * self.find_median(state), 0.01 / (count + 1))
        least = _FEWEST_CANDIDATES if guess else _CANDIDATES
        while True:
            gains = weigh_external(self.worker, state, Request(threshold, n_best=count))
            if gains.n_found >= least * count or threshold < _LEAST_THRESHOLD:
                break
            threshold /= min(30.0, max(2.0, least * count / (gains.n_found + 1)))
        # Noise in the integrals can lead out of the sector.
        inside = self.sector.contains(gains.best.determinants, self.worker.device.xp)
        return gains._replace(best=gains.best.take(inside))

    def extend(self, states: Sequence[CIExpansion], found: Sequence[Gains], count: int) -> Shard:
        """Add the ``count`` candidates whose gains, summed over the states, are largest.

        ``found`` has each state's candidates, which get their coefficients to first order.
        """
        xp = self.worker.device.xp
        added, guesses = found[0].best.determinants, [gains.best.guess_terms(xp).values for gains in found]
        if len(states) > 1:
            added, places = unique_rows(xp.concatenate([gains.best.determinants for gains in found]), xp)
            totals = sum_by_position(
                xp.concatenate([each.best.gains for each in found]), places, len(added), xp
            )
            chosen = select_lowest(self.worker.group, break_ties(-totals, added, xp), count).positions
            for root, values in enumerate(guesses):
                own, places = places[: len(values)], places[len(values) :]
                guesses[root] = sum_by_position(values, own, len(added), xp)[chosen]
            added = added[chosen]
        determinants = xp.concatenate([states[0].determinants, added])
        vectors = [
            xp.concatenate([state.coefficients, new]) for state, new in zip(states, guesses, strict=True)
        ]
        return Shard(determinants, xp.stack(vectors)).take(sort_rows(determinants, xp))

    def prune(self, states: Sequence[CIExpansion], size: int) -> Shard:
        """Keep the determinants with the largest c_i^2 (H_ii - E), summed over states: ``size``, unfolded.

        That is about how far the energy rises without determinant i. It undervalues a leading determinant,
        whose H_ii lies near E. So each of several states keeps its own, lest the others displace that state.
        """
        xp, searches, determinants = self.worker.device.xp, self.worker.searches, states[0].determinants
        diagonal, penalty = searches.pairs.diagonal(determinants), self.spin.penalty or 0.0
        if penalty:
            diagonal += penalty * searches.spin.diagonal(determinants)
        importance: Array = sum(
            xp.abs(state.coefficients) ** 2
            * xp.maximum(diagonal - (state.energy + penalty * (state.s_squared or 0.0)), _LEAST_EXCITATION)
            for state in states
        )
        for state in states if len(states) > 1 else ():
            importance[self._locate_leading(state.terms)] = np.finfo(np.float32).max
        scores, images = break_ties(-importance, determinants, xp), 1 + self.spin.is_folded
        count = max(len(states), size // images)
        while True:  # A closed shell has no mirror image, and leaves room for more.
            kept, _, total = select_lowest(self.worker.group, scores, count)
            room = (size - self.count_unfolded(determinants[kept])) // images
            if room <= 0 or count >= total:
                return self.stack(states).take(kept)
            count += room
