"""Which sector holds the wanted state, and how hard other spins must be pushed away.

The lowest determinant often lies in the wrong sector, as in C2 or square H4. So each sector gets a small
selected CI, and those that could still be lowest get larger ones.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.hamiltonian.candidates import list_higher_spin_sectors, list_sectors, list_spin_partners
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.state import SpinControl
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.settings import Settings

_SIZES = (20, 80, 300, 1200, 5000, 20_000)
_FIRST_VERDICT = 2
# States closer than this are taken as degenerate, and the one with the lower determinant wins.
_TIE = 2e-6
_MAX_PENALTY_RAISES = 3
_NAMES = {1: "singlet", 2: "doublet", 3: "triplet", 4: "quartet", 5: "quintet", 6: "sextet", 7: "septet"}


@dataclass(frozen=True)
class Verdict:
    """The sector to train in, with its leading determinant as reference; the spin control; and warnings."""

    sector: Sector
    spin: SpinControl
    notes: tuple[str, ...] = ()


class _Contender:
    """A sector's growing selected CI, whose estimate is its energy with the second-order correction."""

    def __init__(self, spaces: Subspaces, seeds: list[int]) -> None:
        self.spaces, self.round = spaces, 0
        # Noise gives the start an overlap with the lowest state whatever symmetries remain unused.
        start = 0.1 * np.random.default_rng(0).normal(size=len(seeds)) + (np.arange(len(seeds)) == 0)
        determinants = pack_integers(seeds, spaces.sector.n_qubits)
        self.state = spaces.diagonalise(determinants, start, tolerance=LOOSE).state
        self._gains = spaces.select(self.state, _SIZES[0])

    @property
    def estimate(self) -> float:
        return self.spaces.spin.penalise(self.state) + float(self._gains.corrections.sum())

    @property
    def doubt(self) -> float:
        """A generous error bar. It also covers the penalty that a truncated pure state still pays."""
        if self.is_exact:
            return 0.0
        penalty = self.spaces.spin.penalise(self.state) - self.state.energy
        return 0.5 * abs(float(self._gains.corrections.sum())) + 0.5 * abs(penalty)

    @property
    def is_exact(self) -> bool:
        return not len(self._gains.determinants)

    def advance(self, rounds: int) -> None:
        """Grow until so many rounds are done."""
        while self.round < rounds and not self.is_exact:
            self.state = self.spaces.grow(self.state, self._gains).state
            self.round += 1
            self._gains = self.spaces.select(self.state, _SIZES[min(self.round, len(_SIZES) - 1)])
            if self.is_exact:
                state = self.state
                self.state = self.spaces.diagonalise(
                    state.determinants, state.coefficients, tolerance=10 * TIGHT
                ).state


def screen_sectors(coordinator: Coordinator, hamiltonian: Hamiltonian, settings: Settings) -> Verdict:
    """Find the sector of the lowest state of the wanted spin, and say so if another spin lies lower."""
    integrals = hamiltonian.integrals
    multiplicity = integrals.multiplicity if integrals else None
    spin = SpinControl(penalty=0.0 if integrals else None)
    if multiplicity is not None:
        spin = SpinControl(settings.spin_penalty, (multiplicity**2 - 1) / 4)
    sectors = list_sectors(hamiltonian) if settings.screening else [hamiltonian.sector]
    if not settings.screening or (len(sectors) == 1 and multiplicity is None):
        return Verdict(replace(sectors[0], settled=True), spin)

    def enter(sector: Sector, control: SpinControl) -> _Contender:
        seeds = list_spin_partners(sector.reference) if integrals else [sector.reference]
        return _Contender(Subspaces(coordinator, sector, control), seeds)

    for raises in range(_MAX_PENALTY_RAISES + 1):
        winner, *rivals = _race([enter(sector, spin) for sector in sectors])
        if not spin.penalty or spin.measure_excess(winner.state) < 1 or raises == _MAX_PENALTY_RAISES:
            break
        spin = replace(spin, penalty=4 * spin.penalty)
    notes = []
    if any(abs(rival.estimate - winner.estimate) > _TIE for rival in rivals):
        notes.append(
            f"Another symmetry sector lies within {1e3 * (rivals[-1].estimate - winner.estimate):.2g} mHa "
            "of the chosen one, too close for the screening to be sure; give each irrep in turn to compare."
        )

    if multiplicity is not None:
        free = SpinControl(penalty=0.0)
        lowest = _race(
            [winner, *(enter(each, free) for each in list_higher_spin_sectors(hamiltonian))], winner
        )[0]
        if lowest is not winner:
            gap = winner.estimate - lowest.estimate
            penalty = spin.penalty and max(spin.penalty, 2 * gap / (multiplicity + 1))
            spin = replace(spin, penalty=penalty, gap=gap)
            other = round(math.sqrt(1 + 4 * (lowest.state.s_squared or 0.0)))
            notes.append(
                f"A {_name(other)} lies lower than this {_name(multiplicity)}, by about {1e3 * gap:.3g} mHa; "
                f"multiplicity {other} selects it."
            )
    weights = np.abs(winner.state.coefficients)
    lead = np.argmax(weights > 0.999 * weights.max())
    (reference,) = unpack_integers(winner.state.determinants[lead : lead + 1])
    return Verdict(replace(winner.spaces.sector, reference=reference, settled=True), spin, tuple(notes))


def _race(contenders: list[_Contender], watched: _Contender | None = None) -> list[_Contender]:
    """Return those that may still be lowest, the likeliest first. Stop early once ``watched`` is out."""
    for rounds in range(_FIRST_VERDICT, len(_SIZES) + 1):
        for contender in contenders:
            contender.advance(rounds)
        ceiling = min(contender.estimate + contender.doubt for contender in contenders)
        contenders = [each for each in contenders if each.estimate - each.doubt <= ceiling + _TIE]
        if len(contenders) == 1 or (watched is not None and watched not in contenders):
            break
    lowest = min(contender.estimate for contender in contenders)
    return sorted(
        contenders, key=lambda each: 0.0 if each.estimate < lowest + _TIE else each.estimate - lowest
    )


def _name(multiplicity: int) -> str:
    return _NAMES.get(multiplicity, f"state of multiplicity {multiplicity}")
