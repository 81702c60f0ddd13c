"""Diagonalising the Hamiltonian among chosen determinants, and choosing better ones."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import LOTS
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.methods.sci.external import Expansion, Gains
from anqs_dist.methods.state import SPIN_TOLERANCE, SpinControl, State
from anqs_dist.optimize.davidson import find_realising_phase
from anqs_dist.parallel.coordinator import Coordinator, ShardedMatrix

logger = logging.getLogger(__name__)

# Residual norms. The error of an energy is about their square over the gap to the next state.
LOOSE, TIGHT = 1e-3, 2e-6
# Selection lowers its threshold until it has this many candidates for each determinant that it wants.
_CANDIDATES = 8
_LEAST_THRESHOLD = 1e-11
_MAX_PRODUCTS = 2000


class Solution(NamedTuple):
    """A state, and roughly how much the energy would rise without each of its determinants."""

    state: State
    importance: np.ndarray


@dataclass(frozen=True)
class Subspaces:
    """Works on spaces of determinants from one sector. Each method survives the loss of a worker."""

    coordinator: Coordinator
    sector: Sector
    spin: SpinControl

    def diagonalise(
        self,
        determinants: np.ndarray,
        start: np.ndarray,
        *,
        tolerance: float,
        max_products: int = _MAX_PRODUCTS,
    ) -> Solution:
        """Return the lowest state of H + penalty S^2 among the determinants, with its energy under H."""
        if self.coordinator.is_real:
            start = np.ascontiguousarray(
                (find_realising_phase(start) * start).real if np.iscomplexobj(start) else start
            )
        else:
            start = start.astype(np.complex128)
        penalty = self.spin.penalty

        def solve() -> Solution:
            matrix = ShardedMatrix(
                self.coordinator, determinants, start / np.linalg.norm(start), penalty=penalty
            )
            _, vector, converged = matrix.diagonalise(tolerance=tolerance, max_products=max_products)
            if not converged and max_products == _MAX_PRODUCTS:
                logger.warning(
                    "Davidson's method has not converged in %d steps; its energy is still an upper bound.",
                    max_products,
                )
            vector /= np.linalg.norm(vector)
            lead = vector[np.argmax(np.abs(vector))]
            vector *= abs(lead) / lead
            value = float(np.vdot(vector, matrix.multiply(vector)).real)
            s_squared = None if penalty is None else matrix.s_squared
            state = State(determinants, vector, value - (penalty or 0.0) * matrix.s_squared, s_squared)
            return Solution(state, np.abs(vector) ** 2 * np.maximum(matrix.diagonal - value, 0.05))

        return self.coordinator.attempt(solve)

    def finish(
        self, determinants: np.ndarray, start: np.ndarray, *, max_products: int = _MAX_PRODUCTS
    ) -> Solution:
        """Diagonalise tightly, and without the penalty wherever the spin stays right without it."""
        if self.spin.penalty and not self.spin.gap:
            free = replace(self, spin=replace(self.spin, penalty=0.0))
            solution = free.diagonalise(determinants, start, tolerance=TIGHT, max_products=max_products)
            if self.spin.measure_excess(solution.state) < SPIN_TOLERANCE / 2:
                return solution
        return self.diagonalise(determinants, start, tolerance=TIGHT, max_products=max_products)

    def select(self, state: State, count: int) -> Gains:
        """Return at most ``count`` outside determinants that gain most, through the strongest couplings."""
        threshold = max(0.3 * float(np.median(np.abs(state.coefficients))), 0.01 / (count + 1))
        while True:
            request = Expansion(
                state.determinants, state.coefficients, state.energy, threshold, range(LOTS), n_best=count
            )
            gains = self.expand(request)
            if gains.n_found >= _CANDIDATES * count or threshold < _LEAST_THRESHOLD:
                break
            threshold /= min(30.0, max(2.0, _CANDIDATES * count / (gains.n_found + 1)))
        inside = self.sector.contains(
            gains.determinants
        )  # Noise in the integrals can lead out of the sector.
        return gains._replace(
            determinants=gains.determinants[inside],
            coefficients=gains.coefficients[inside],
            gains=gains.gains[inside],
        )

    def expand(self, request: Expansion) -> Gains:
        """Weigh the determinants outside a state."""
        return self.coordinator.attempt(lambda: self.coordinator.expand(request))

    def grow(self, state: State, gains: Gains) -> Solution:
        """Add selected determinants to a state's, and diagonalise loosely."""
        determinants = np.concatenate([state.determinants, gains.determinants])
        # First order overshoots where a gap is small.
        start = np.concatenate(
            [state.coefficients, gains.coefficients / np.hypot(1, 3 * np.abs(gains.coefficients))]
        )
        order = sort_rows(determinants, np)
        return self.diagonalise(determinants[order], start[order], tolerance=LOOSE)


def prune(solution: Solution, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the ``count`` most important determinants, in their order, and their coefficients."""
    kept = np.sort(np.argsort(-solution.importance, kind="stable")[:count])
    return solution.state.determinants[kept], solution.state.coefficients[kept]
