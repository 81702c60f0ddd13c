"""Which sector holds the wanted state, and how hard other spins must be pushed away.

The lowest determinant often lies in the wrong sector, as in C2 or square H4. So each sector gets a small
selected CI, and those that could still be lowest get larger ones. These are too small to shard, so the
sectors are dealt among the workers, and the verdict does not depend on their number.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.hamiltonian.candidates import list_higher_spin_sectors, list_sectors, list_spin_partners
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.methods.sci.external import Gains
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.group import Group
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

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
    """A sector's growing selected CI. One worker computes it, and all of them know where it stands.

    Attributes:
        estimate: Its energy with the penalty and the second-order correction.
        doubt: A generous error bar. It also covers the penalty that a truncated pure state still pays.
    """

    def __init__(self, worker: Worker, sector: Sector, spin: SpinControl, owner: int) -> None:
        self.sector = sector
        self.estimate = self.doubt = self.s_squared = 0.0
        self._owner = owner % worker.group.size
        self._is_own = self._owner == worker.group.rank
        self._spaces = Subspaces(worker.go_alone(), sector, spin)
        self._round = -1
        self._state: State
        self._gains: Gains

    def advance(self, rounds: int) -> list[float]:
        """Grow for so many rounds in all. The owner returns the estimate, doubt and S^2; others, zeros."""
        if not self._is_own:
            return [0.0] * 3
        spaces = self._spaces
        while self._round < 0 or (self._round < rounds and not self._is_exact):
            self._state = self._start() if self._round < 0 else spaces.grow(self._state, self._gains.best)
            self._round += 1
            self._gains = spaces.select(self._state, _SIZES[min(self._round, len(_SIZES) - 1)])
            if self._is_exact and self._round:
                self._state = spaces.diagonalise(self._state.terms, tolerance=10 * TIGHT)
        penalised, correction = spaces.spin.penalise(self._state), float(self._gains.corrections.sum())
        doubt = 0.0 if self._is_exact else 0.5 * abs(correction) + 0.5 * abs(penalised - self._state.energy)
        return [penalised + correction, doubt, self._state.s_squared or 0.0]

    def find_reference(self, group: Group) -> int:
        """Return the leading determinant: the first of those whose coefficients are about the largest."""
        lead = pack_integers([0], self.sector.n_qubits)
        if self._is_own:
            determinants, coefficients = map(group.device.to_host, self._state.terms)
            lead = determinants[[np.argmax(np.abs(coefficients) > 0.999 * np.abs(coefficients).max())]]
        return unpack_integers(group.agree(lead, self._owner))[0]

    @property
    def _is_exact(self) -> bool:
        return not len(self._gains.best.determinants)

    def _start(self) -> State:
        reference, xp = self.sector.reference, self._spaces.worker.device.xp
        seeds = [reference] if self._spaces.spin.penalty is None else list_spin_partners(reference)
        # Noise gives the start an overlap with the lowest state whatever symmetries remain unused.
        vector = 0.1 * np.random.default_rng(0).normal(size=len(seeds)) + (np.arange(len(seeds)) == 0)
        start = Terms(xp.asarray(pack_integers(seeds, self.sector.n_qubits)), xp.asarray(vector))
        return self._spaces.diagonalise(start, tolerance=LOOSE)


def screen_sectors(
    coordinator: Coordinator, hamiltonian: Hamiltonian, *, spin_penalty: float, screening: bool = True
) -> Verdict:
    """Find the sector of the lowest state of the wanted spin, and say so if another spin lies lower.

    Without ``screening`` the Hamiltonian's own sector is trusted.
    """
    integrals = hamiltonian.integrals
    multiplicity = integrals.multiplicity if integrals else None
    spin = SpinControl(penalty=0.0 if integrals else None)
    if multiplicity is not None:
        spin = SpinControl(spin_penalty, (multiplicity**2 - 1) / 4)
    sectors = list_sectors(hamiltonian) if screening else [hamiltonian.sector]
    if not screening or (len(sectors) == 1 and multiplicity is None):
        return Verdict(replace(sectors[0], settled=True), spin)
    higher = list_higher_spin_sectors(hamiltonian) if multiplicity else []
    step = bind(compare_sectors, sectors, higher, spin, multiplicity)
    return coordinator.attempt(lambda: coordinator.broadcast(step))[0]


def compare_sectors(
    worker: Worker, sectors: list[Sector], higher: list[Sector], spin: SpinControl, multiplicity: int | None
) -> Verdict:
    """The workers' side. ``higher`` are the sectors with one more unit of S_z."""

    def enter(entrants: list[Sector], control: SpinControl) -> list[_Contender]:
        return [_Contender(worker, sector, control, owner) for owner, sector in enumerate(entrants)]

    for raises in range(_MAX_PENALTY_RAISES + 1):
        winner, *rivals = _eliminate(worker.group, enter(sectors, spin))
        if not spin.penalty or winner.s_squared - (spin.target or 0.0) < 1 or raises == _MAX_PENALTY_RAISES:
            break
        spin = replace(spin, penalty=4 * spin.penalty)
    notes = []
    if any(abs(rival.estimate - winner.estimate) > _TIE for rival in rivals):
        notes.append(
            f"Another symmetry sector lies within {1e3 * (rivals[-1].estimate - winner.estimate):.2g} mHa "
            "of the chosen one, too close for the screening to be sure; give each irrep in turn to compare."
        )

    if multiplicity is not None:
        lowest = _eliminate(worker.group, [winner, *enter(higher, SpinControl(penalty=0.0))], winner)[0]
        if lowest is not winner:
            gap = winner.estimate - lowest.estimate
            penalty = spin.penalty and max(spin.penalty, 2 * gap / (multiplicity + 1))
            spin = replace(spin, penalty=penalty, gap=gap)
            other = round(math.sqrt(1 + 4 * lowest.s_squared))
            notes.append(
                f"A {_name(other)} lies lower than this {_name(multiplicity)}, by about {1e3 * gap:.3g} mHa; "
                f"multiplicity {other} selects it."
            )
    sector = replace(winner.sector, reference=winner.find_reference(worker.group), settled=True)
    return Verdict(sector, spin, tuple(notes))


def _eliminate(
    group: Group, contenders: list[_Contender], watched: _Contender | None = None
) -> list[_Contender]:
    """Return those that may still be lowest, the likeliest first. Stop early once ``watched`` is out."""
    for rounds in range(_FIRST_VERDICT, len(_SIZES) + 1):
        standings = group.add(np.array([contender.advance(rounds) for contender in contenders]))
        for contender, standing in zip(contenders, standings.tolist(), strict=True):
            contender.estimate, contender.doubt, contender.s_squared = standing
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
