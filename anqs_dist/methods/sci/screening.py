"""Which sector holds the wanted state, and how hard other spins must be pushed away.

The lowest determinant often lies in the wrong sector, as in C2 or square H4. So each sector gets a small
selected CI, and those that could still be lowest get larger ones. A small space is diagonalised whole.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from anqs_dist.hamiltonian.candidates import is_small, list_higher_spin_sectors, list_sectors
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.sci.contenders import TIE, Contender, eliminate, find_lower
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

_MAX_PENALTY_RAISES = 3
# How near S^2 must lie to some S(S + 1) for a state to be taken as having that spin.
_PURITY = 0.05
_NAMES = {1: "singlet", 2: "doublet", 3: "triplet", 4: "quartet", 5: "quintet", 6: "sextet", 7: "septet"}


class Bound(NamedTuple):
    """The variational energy of a state of the wanted spin, and whether that is the exact lowest one."""

    energy: float
    is_exact: bool


@dataclass(frozen=True)
class Verdict:
    """The outcome of a screening.

    Attributes:
        sector: The one to solve in, with its leading determinant as the reference.
        spin: The wanted spin, and a penalty that is enough to keep it.
        notes: Warnings for the user. One on a lower state of another spin comes last.
        bound: The winner's energy, if it has the wanted spin.
        state: The winner, folded wherever ``spin.fold_in`` allows.
    """

    sector: Sector
    spin: SpinControl
    notes: tuple[str, ...] = ()
    bound: Bound | None = None
    state: State | None = None


def screen_sectors(
    coordinator: Coordinator, hamiltonian: Hamiltonian, *, spin_penalty: float, screening: bool = True
) -> Verdict:
    """Find the sector of the lowest state of the wanted spin, and say so if another spin lies lower.

    Args:
        coordinator: Of the workers.
        hamiltonian: Gives the sectors and the multiplicity.
        spin_penalty: The least weight of S^2, in hartree.
        screening: If False, the Hamiltonian's own sector is trusted and nothing is computed.
    """
    integrals, whole = hamiltonian.integrals, is_small(hamiltonian)
    multiplicity = integrals.multiplicity if integrals else None
    spin = SpinControl(penalty=0.0 if integrals else None)
    if multiplicity is not None:
        spin = SpinControl(spin_penalty, (multiplicity**2 - 1) / 4)
    if not screening:
        return Verdict(replace(hamiltonian.sector, settled=True), spin)
    higher = list_higher_spin_sectors(hamiltonian) if multiplicity else []
    step = bind(compare_sectors, list_sectors(hamiltonian), higher, spin, multiplicity, whole)
    return next(each for each in coordinator.attempt(lambda: coordinator.broadcast(step)) if each.state)


def compare_sectors(
    worker: Worker,
    sectors: list[Sector],
    higher: list[Sector],
    spin: SpinControl,
    multiplicity: int | None,
    whole: bool,
) -> Verdict:
    """The workers' side. ``higher`` are the sectors with one more unit of S_z."""
    for raises in range(_MAX_PENALTY_RAISES + 1):
        winner, *rivals = eliminate(worker.group, _enter(worker, sectors, spin, whole))
        # A state that is merely mixed has been truncated, and a higher penalty would only distort it.
        is_higher = multiplicity and (_find_multiplicity(winner, multiplicity) or 0) > multiplicity
        if not spin.penalty or not is_higher or raises == _MAX_PENALTY_RAISES:
            break
        spin = replace(spin, penalty=4 * spin.penalty)
    notes = []
    if any(abs(rival.estimate - winner.estimate) > TIE for rival in rivals):
        advice = "; give each irrep in turn to compare" * (spin.penalty is not None)
        notes.append(
            f"The screening cannot tell whether {len(rivals)} other symmetry sector{'s' * (len(rivals) > 1)} "
            f"may hold a lower state than the chosen one{advice}."
        )
    lowest = find_lower(worker.group, winner, _enter(worker, higher, SpinControl(penalty=0.0), whole))
    if multiplicity and lowest:
        gap = winner.estimate - lowest.estimate
        # From S to S + 1, S^2 rises by the multiplicity plus 1. So this lifts that state by twice the gap.
        spin = replace(
            spin, penalty=spin.penalty and max(spin.penalty, 2 * gap / (multiplicity + 1)), gap=gap
        )
        other = _find_multiplicity(lowest, multiplicity)
        notes.append(
            f"A {_name(other)} lies lower than this {_name(multiplicity)}, by about {1e3 * gap:.3g} mHa; "
            f"multiplicity {other or f'{multiplicity + 2} or more'} selects it."
        )
    is_pure = spin.is_pure(winner)
    bound = Bound(spin.penalise(winner), whole) if is_pure else None
    sector = replace(winner.sector, reference=winner.find_reference(worker.group), settled=True)
    return Verdict(sector, spin, tuple(notes), bound, winner.fetch_state())


def find_lower_irrep(
    coordinator: Coordinator, hamiltonian: Hamiltonian, sector: Sector, spin: SpinControl
) -> float | None:
    """Return how far below a sector's lowest state that of some other sector lies, if one surely does."""
    others = [each for each in list_sectors(hamiltonian) if each.parities != sector.parities]
    step = bind(_challenge, [sector, *others], spin, is_small(hamiltonian))
    return coordinator.attempt(lambda: coordinator.broadcast(step))[0]


def _challenge(worker: Worker, sectors: list[Sector], spin: SpinControl, whole: bool) -> float | None:
    holder, *challengers = _enter(worker, sectors, spin, whole)
    lowest = find_lower(worker.group, holder, challengers)
    return holder.estimate - lowest.estimate if lowest else None


def _enter(worker: Worker, sectors: list[Sector], spin: SpinControl, whole: bool) -> list[Contender]:
    return [Contender(worker, sector, spin, owner, whole=whole) for owner, sector in enumerate(sectors)]


def _find_multiplicity(contender: Contender, wanted: int) -> int | None:
    """Return the state's, among those that its electrons allow, or None if it is mixed."""
    nearest = wanted + 2 * round((math.sqrt(1 + 4 * max(contender.s_squared, 0)) - wanted) / 2)
    return nearest if abs(contender.s_squared - (nearest**2 - 1) / 4) < _PURITY * nearest else None


def _name(multiplicity: int | None) -> str:
    if multiplicity is None:
        return "state of higher spin"
    return _NAMES.get(multiplicity, f"state of multiplicity {multiplicity}")
