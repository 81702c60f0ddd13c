"""A wave function on a list of determinants, and the means of keeping its spin right."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import flip_spins

# A state counts as mixed once its S^2 is this far from the wanted one.
SPIN_TOLERANCE = 0.02
# For each unit of 2S + 1: how near S^2 must lie to some S(S + 1) for a state to be taken as having that spin.
_PURITY = 0.05


@dataclass(frozen=True, eq=False)
class CIExpansion:
    """|psi> = sum_i c_i |x_i>, normalised.

    On a worker the arrays are its own shard, on its device, and the numbers are those of the whole state.

    Attributes:
        determinants: uint64, shape ``(n, words)``.
        coefficients: Real or complex, shape ``(n,)``.
        energy: <H>, with no penalty in it.
        s_squared: <S^2>, or None if the qubits are not spin orbitals.
    """

    determinants: Array
    coefficients: Array
    energy: float
    s_squared: float | None

    @property
    def ipr(self) -> float:
        """The inverse participation ratio: the sum of the squared probabilities."""
        probabilities = self.coefficients.real**2 + self.coefficients.imag**2
        return float(probabilities @ probabilities)

    @property
    def terms(self) -> Terms:
        """The determinants with their coefficients."""
        return Terms(self.determinants, self.coefficients)

    def change_terms(self, terms: Terms) -> "CIExpansion":
        """Return the same state as other arrays: sorted, unfolded or moved."""
        return replace(self, determinants=terms.determinants, coefficients=terms.values)

    def take(self, rows: Array) -> "CIExpansion":
        """Return a shard."""
        return self.change_terms(Terms(self.determinants[rows], self.coefficients[rows]))


class Measured(Protocol):
    """Anything with a state's two expectations."""

    @property
    def energy(self) -> float: ...

    @property
    def s_squared(self) -> float | None: ...


Candidate = TypeVar("Candidate", bound=Measured)


@dataclass(frozen=True)
class SpinControl:
    """The wanted spin S, which is kept by minimising H + penalty S^2 among determinants with S_z = S.

    Every other spin among those is a higher one, so the penalty pushes it up.

    Attributes:
        penalty: In hartree; 0 only measures S^2, and None leaves spin out altogether.
        target: The wanted S(S + 1), or None for any.
        gap: How far the lowest state of a higher spin was seen to lie below the wanted one, or 0.
        is_folded: Whether states are kept on half of their determinants (see ``kernels/spin_flip.py``).
    """

    penalty: float | None = None
    target: float | None = None
    gap: float = 0.0
    is_folded: bool = False

    def fold_in(self, sector: Sector) -> "SpinControl":
        """Return this control with states folded, if singlets are sought and the sector allows it."""
        mirror = flip_spins(pack_integers([sector.reference], sector.n_qubits))
        return replace(self, is_folded=bool(self.penalty and self.target == 0 and sector.contains(mirror)[0]))

    def measure_excess(self, state: Measured) -> float:
        """Return how far a state's S^2 lies above the wanted one."""
        return 0.0 if self.target is None or state.s_squared is None else state.s_squared - self.target

    def is_pure(self, state: Measured) -> bool:
        """Tell whether a state has the wanted spin, within ``SPIN_TOLERANCE``."""
        return self.measure_excess(state) <= SPIN_TOLERANCE

    def has_higher_spin(self, state: Measured) -> bool:
        """Tell whether a state is of a higher spin or mostly so. S(S + 1) rises by at least 2 with each."""
        return self.measure_excess(state) > 1

    def find_multiplicity(self, state: Measured) -> int | None:
        """Return a state's multiplicity, among those that its electrons allow, or None if it is mixed."""
        if self.target is None or state.s_squared is None:
            return None
        wanted = round(math.sqrt(1 + 4 * self.target))
        nearest = wanted + 2 * round((math.sqrt(1 + 4 * max(state.s_squared, 0)) - wanted) / 2)
        return nearest if abs(state.s_squared - (nearest**2 - 1) / 4) < _PURITY * nearest else None

    def penalise(self, state: Measured) -> float:
        """Return <H> + penalty (<S^2> - target), which is the energy itself for a pure state."""
        return state.energy + (self.penalty or 0.0) * self.measure_excess(state)

    def rank(self, state: Measured) -> float:
        """Return what picks the better of two states: the energy, unless another spin could lower it."""
        return self.penalise(state) if self.gap else state.energy

    def choose(self, states: Sequence[Candidate]) -> Candidate:
        """Return the lowest state, or the first among equals. A pure one wins; mixed ones pay the penalty."""
        pure = [state for state in states if self.is_pure(state)]
        rank = self.rank if pure else self.penalise
        lowest = min(map(rank, pure or states))
        return next(state for state in pure or states if rank(state) <= lowest + 1e-9)
