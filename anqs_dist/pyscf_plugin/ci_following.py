"""Following one state or several while their Hamiltonian changes, as between the iterations of a CASSCF.

All that is carried from one call to the next is the states themselves. Each call sorts them into the symmetry
sectors of its own integrals, so sectors may merge or split as the orbitals lose or gain a symmetry. A sector
keeps its number of roots, which is why a degenerate level that ``nroots`` cuts stays cut in the same place.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.spin_flip import fold
from anqs_dist.methods.ci_expansion import SPIN_TOLERANCE, CIExpansion, SpinControl
from anqs_dist.methods.sci.space import EXCESS, GROWTH, CISpace, Round
from anqs_dist.methods.sci.subspace import TIGHT, Convergence
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.transitions import align_states

# No spin penalty is best: only an eigenvector of H has an energy that is stationary, as gradients assume.
_STATIONARY = Convergence(TIGHT, drops_penalty=True)
_MOST_ROUNDS = 8
# In hartree: a gain that is only rounding.
_NO_GAIN = 1e-10
# A state that turns further than this is a new problem, for which the determinants were not chosen.
_LEAST_OVERLAP = 0.9
# The norm that a state may have outside the sector of its leading determinant.
_MOST_STRAY = 0.1
# In hartree: roots of two sectors that lie nearer than this keep their order.
_TIE = 1e-7


def sort_into_spaces(states: Sequence[Terms], symmetries: Sector, spin: SpinControl) -> list[CISpace] | None:
    """Group states by the sector of their leading determinant, or return None if one has no single sector.

    Args:
        states: Real and normalised. A space gets all of their determinants that lie in its sector.
        symmetries: Any sector with the conserved quantities that hold now.
        spin: The spaces' spin control. Their states are folded if it says so.
    """
    determinants, vectors = align_states(states)
    groups: dict[tuple[int, ...], tuple[Sector, list[CIExpansion]]] = {}
    for vector in vectors:
        (reference,) = unpack_integers(determinants[[np.abs(vector).argmax()]])
        sector = replace(symmetries, reference=reference, settled=True)
        inside = sector.contains(determinants)
        if np.linalg.norm(vector[~inside]) > _MOST_STRAY:
            return None
        terms = Terms(determinants[inside], vector[inside])
        state = CIExpansion(*(fold(terms, np) if spin.is_folded else terms), np.nan, None)
        groups.setdefault(sector.parities, (sector, []))[1].append(state)
    return [CISpace.from_states(sector, spin, own) for sector, own in groups.values()]


def diagonalise_spaces(coordinator: Coordinator, spaces: list[CISpace]) -> list[CISpace]:
    """Return each space's lowest states under the workers' Hamiltonian, on the same determinants."""
    return [_advance(coordinator, space, Round(None, _STATIONARY, n_wanted=None)) for space in spaces]


def are_alike(earlier: list[CISpace], later: list[CISpace]) -> bool:
    """Tell whether every later state lies near the span of the earlier ones. They may have changed places."""
    for pair in zip(earlier, later, strict=True):
        old, new = (np.array([space.unfold(root).coefficients for root in space.roots]) for space in pair)
        if np.linalg.norm(new @ old.T, axis=1).min() < _LEAST_OVERLAP:
            return False
    return True


def reselect_spaces(
    coordinator: Coordinator, spaces: list[CISpace], *, size: int, tolerance: float
) -> list[CISpace]:
    """Improve each space's determinants, of which all together have at most ``size``.

    A space keeps its share, and gets an equal part of any that are left over.
    """
    spaces = list(spaces)
    for place, space in enumerate(spaces):
        spare = max(0, size - sum(each.size for each in spaces)) // (len(spaces) - place)
        spaces[place] = _reselect(coordinator, space, space.size + spare, tolerance)
    return spaces


def list_states(spaces: list[CISpace]) -> list[CIExpansion]:
    """Return the states of all spaces, unfolded and by rising energy."""
    ranked = [
        (root.energy + _TIE * place, space.unfold(root))
        for place, space in enumerate(spaces)
        for root in space.roots
    ]
    return [state for _, state in sorted(ranked, key=lambda pair: pair[0])]


def _reselect(coordinator: Coordinator, space: CISpace, size: int, tolerance: float) -> CISpace:
    """Fill a space to ``size``, then swap determinants while a round lowers the mean energy enough.

    Gains under ``tolerance`` are passed up. So the determinants come to rest as the orbitals do, and from
    then on the energies are smooth functions of the integrals, which CASSCF needs in order to converge.
    """
    spin = space.spin
    for _ in range(_MOST_ROUNDS):
        least = _NO_GAIN if space.size + 1 + spin.is_folded <= size else tolerance
        own = min(size, round(GROWTH * space.size) + 20)
        better = _advance(
            coordinator, space, Round(own, _STATIONARY, excess=EXCESS, least_gain=least, n_wanted=None)
        )
        before, after = (max(map(spin.measure_excess, each.roots)) for each in (space, better))
        gain = np.mean(
            [spin.rank(old) - spin.rank(new) for old, new in zip(space.roots, better.roots, strict=True)]
        )
        if after > max(SPIN_TOLERANCE, before) or gain <= least:
            break
        space = better
    return space


def _advance(coordinator: Coordinator, space: CISpace, plan: Round) -> CISpace:
    space = space.advance(coordinator, plan)
    space.vectors.fetch(coordinator)
    return space
