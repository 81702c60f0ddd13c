"""Diagonalising among chosen determinants, and choosing better ones. This runs on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import HASHES, Terms, join_terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import draw_noise, flip_spins
from anqs_dist.methods.sci.external import Candidates, Expansion, Gains, weigh_external
from anqs_dist.methods.sharded_state import sort_terms
from anqs_dist.methods.state import SPIN_TOLERANCE, SpinControl, State
from anqs_dist.optimize.davidson import find_lowest_eigenvectors, find_realising_phase
from anqs_dist.parallel.matrix import ShardedMatrix
from anqs_dist.parallel.selection import break_ties, select_lowest
from anqs_dist.parallel.worker import Worker

# Residual norms. The error of an energy is about their square over the gap to the next state.
LOOSE, TIGHT = 1e-3, 2e-6
MAX_PRODUCTS = 2000
# Selection lowers its threshold until it has this many candidates for each determinant that it wants.
_CANDIDATES, _FEWEST_CANDIDATES = 8, 2
_LEAST_THRESHOLD = 1e-11
# In hartree: a determinant whose diagonal element lies nearer the energy is weighed as if it lay so far.
_LEAST_EXCITATION = 0.05
# So much noise keeps the starts of several roots independent, even if pruning has made two alike.
_TRACE = 1e-4


@dataclass
class Subspaces:
    """Works on spaces of determinants from one sector.

    All workers must make each call together. States and terms are each worker's own shard, on its device.
    """

    worker: Worker
    sector: Sector
    spin: SpinControl

    def __post_init__(self) -> None:
        if self.spin.is_folded:
            self.worker = self.worker.fold()

    def count(self, determinants: Array) -> int:
        """Return how many all workers have together."""
        return int(self.worker.group.add(len(determinants)))

    def count_unfolded(self, determinants: Array) -> int:
        """Return for how many determinants those of all workers stand."""
        is_open = (flip_spins(determinants) != determinants).any(axis=1)
        return int(self.worker.group.add(len(determinants) + self.spin.is_folded * is_open.sum()))

    def list_couplings(self, determinant: np.ndarray) -> Array:
        """Return the moduli of the off-diagonal elements of one determinant, shape ``(1, words)``."""
        xp, search = self.worker.device.xp, self.worker.searches.external
        source = Terms(xp.asarray(determinant), xp.ones(1))
        stream = search.iterate_terms(source, threshold=0.0, salt=0, hashes=range(HASHES))
        return xp.concatenate([xp.zeros(0), *(xp.abs(terms.values) for terms in stream)])

    def diagonalise(self, start: Terms, *, tolerance: float, max_products: int = MAX_PRODUCTS) -> State:
        """Return the lowest state of H + penalty S^2 among some determinants, with its energy under H."""
        group = self.worker.group
        determinants, vector = start
        if not self.worker.searches.is_real:
            vector = vector.astype(np.complex128)
        elif vector.dtype.kind == "c":
            vector = (find_realising_phase(complex(group.add(vector @ vector))) * vector).real.copy()
        matrix = ShardedMatrix(self.worker, determinants, self.count(determinants), penalty=self.spin.penalty)
        _, vector, converged = matrix.diagonalise(
            matrix.expect(vector), tolerance=tolerance, max_products=max_products
        )
        self._warn_unless(converged or max_products < MAX_PRODUCTS)
        return self._measure(matrix, Terms(determinants, vector))

    def diagonalise_roots(
        self, determinants: Array, starts: Sequence[Array], count: int, *, tolerance: float
    ) -> list[State]:
        """Return the ``count`` lowest states of H + penalty S^2, or all if there are fewer.

        Args:
            determinants: Those among which to diagonalise.
            starts: Coefficients near some of the states. The others start from noise, which overlaps every
                state whatever symmetries the sector leaves unused.
            count: The number of states.
            tolerance: On the norm of each residual.
        """
        group, xp, size = self.worker.group, self.worker.device.xp, self.count(determinants)
        matrix = ShardedMatrix(self.worker, determinants, size, penalty=self.spin.penalty)
        lowest = select_lowest(group, matrix.diagonal, 1).last
        envelope = 1 / (1 + matrix.diagonal - lowest) / size**0.5
        dtype = np.float64 if self.worker.searches.is_real else np.complex128
        vectors = xp.stack(
            [envelope * draw_noise(determinants, root, xp) for root in range(min(count, size))]
        )
        vectors = vectors.astype(dtype)
        for root, start in enumerate(starts[: len(vectors)]):
            vectors[root] = start + _TRACE * vectors[root]
        vectors, converged = find_lowest_eigenvectors(
            group, matrix.multiply, matrix.diagonal, vectors, max_products=MAX_PRODUCTS, tolerance=tolerance
        )
        self._warn_unless(converged)
        return [self._measure(matrix, Terms(determinants, vector)) for vector in vectors]

    def _measure(self, matrix: ShardedMatrix, terms: Terms) -> State:
        """Normalise a vector, make its leading coefficient positive, and take its expectations."""
        lead = self.find_lead(terms).values[0]
        found = matrix.expect(terms.values * (abs(lead) / lead).item())
        return State(terms.determinants, found.vector, found.energy, found.s_squared)

    def _warn_unless(self, converged: bool) -> None:
        if not converged:
            self.worker.warnings.append(
                f"Davidson's method has not converged in {MAX_PRODUCTS} steps; "
                "its energy is still an upper bound."
            )

    def finish(self, start: Terms, *, tolerance: float = TIGHT, max_products: int = MAX_PRODUCTS) -> State:
        """Diagonalise for a result: without the spin penalty, wherever the spin stays right without it.

        In a truncated space H and S^2 do not commute, so the penalty would cost some energy.
        """
        if self.spin.penalty and not self.spin.gap:
            free = replace(self, spin=replace(self.spin, penalty=0.0))
            state = free.diagonalise(start, tolerance=tolerance, max_products=max_products)
            if self.spin.measure_excess(state) < SPIN_TOLERANCE / 2:
                return state
        return self.diagonalise(start, tolerance=tolerance, max_products=max_products)

    def find_lead(self, terms: Terms) -> Terms:
        """Return, on the host, the one determinant of all workers that has the largest coefficient."""
        chosen = self._locate_lead(terms)
        return Terms(*(self.worker.group.add(array[chosen].sum(axis=0, keepdims=True)) for array in terms))

    def _locate_lead(self, terms: Terms) -> Array:
        """Return the position of that determinant on the worker that holds it, and none on the others."""
        xp = self.worker.device.xp
        scores = break_ties(-xp.abs(terms.values), terms.determinants, xp)
        return select_lowest(self.worker.group, scores, 1).positions

    def find_median(self, state: State) -> float:
        """Return the median modulus of the coefficients."""
        moduli, size = self.worker.device.xp.abs(state.coefficients), self.count(state.determinants)
        middles = {(size + 1) // 2, size // 2 + 1}
        return sum(select_lowest(self.worker.group, moduli, each).last for each in sorted(middles)) / len(
            middles
        )

    def select(self, state: State, count: int, guess: float | None = None) -> Gains:
        """Return at most ``count`` external determinants that gain most, through the strongest couplings.

        ``guess`` is a threshold that should reach plenty of them. It is kept unless it reaches far fewer.
        """
        # Both terms are only a first guess, which errs on the high side, where a pass is cheap.
        threshold = guess or max(0.3 * self.find_median(state), 0.01 / (count + 1))
        least = _FEWEST_CANDIDATES if guess else _CANDIDATES
        while True:
            gains = weigh_external(self.worker, state, Expansion(threshold, n_best=count))
            if gains.n_found >= least * count or threshold < _LEAST_THRESHOLD:
                break
            threshold /= min(30.0, max(2.0, least * count / (gains.n_found + 1)))
        # Noise in the integrals can lead out of the sector.
        inside = self.sector.contains(gains.best.determinants, self.worker.device.xp)
        return gains._replace(best=gains.best.take(inside))

    def extend(self, state: State, candidates: Candidates) -> Terms:
        """Add selected determinants to a state's, with their coefficients to first order."""
        xp = self.worker.device.xp
        return sort_terms(join_terms([state.terms, candidates.guess_terms(xp)], xp), xp)

    def grow(self, state: State, candidates: Candidates) -> State:
        """Extend a state, and diagonalise loosely."""
        return self.diagonalise(self.extend(state, candidates), tolerance=LOOSE)

    def prune(self, state: State, count: int) -> Terms:
        """Keep the ``count`` determinants without which the energy would rise most."""
        kept = self.choose_kept([state], count)
        return Terms(state.determinants[kept], state.coefficients[kept])

    def choose_kept(self, states: Sequence[State], count: int) -> Array:
        """Return the positions of the determinants with the largest c_i^2 (H_ii - E), summed over states.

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
            importance[self._locate_lead(state.terms)] = np.finfo(np.float32).max
        return select_lowest(self.worker.group, break_ties(-importance, determinants, xp), count).positions

    def shrink(self, state: State, size: int) -> State:
        """Prune to a size, if the state is larger, and diagonalise loosely."""
        if self.count(state.determinants) <= size:
            return state
        return self.diagonalise(self.prune(state, size), tolerance=LOOSE)
