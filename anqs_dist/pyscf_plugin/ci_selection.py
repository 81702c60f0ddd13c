"""The workers' side of following: diagonalising a sector's roots, and swapping its determinants."""

from dataclasses import replace

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sort_rows, unique_rows
from anqs_dist.methods.sci.refinement import plan_round
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.state import SPIN_TOLERANCE, SpinControl, State
from anqs_dist.parallel.worker import Worker

_MOST_ROUNDS = 8
# In hartree: a gain that is only rounding.
_NO_GAIN = 1e-10
# The multiples of the spin penalty to try, each with the excess of S^2 up to which its states are accepted.
# S(S + 1) rises by at least 2 from one spin to the next, so a state beyond 1 has the higher spin.
_PENALTIES = ((0, SPIN_TOLERANCE / 2), (1, 1.0), (4, 1.0), (16, 1.0), (64, 1.0))


def diagonalise(worker: Worker, sector: Sector, spin: SpinControl) -> tuple[list[State], None]:
    """Return the lowest states among the determinants of those that the workers hold, and as many."""
    states = worker.recall(list)
    starts = [state.coefficients for state in states]
    return _finish(Subspaces(worker, sector, spin), states[0].determinants, starts), None


def reselect(
    worker: Worker, sector: Sector, spin: SpinControl, size: int, tolerance: float
) -> tuple[list[State], None]:
    """Fill the space to ``size``, then swap determinants while a round lowers the mean energy enough.

    Gains under ``tolerance`` are passed up. So the determinants come to rest as the orbitals do, and from
    then on the energies are smooth functions of the integrals, which CASSCF needs in order to converge.
    """
    spaces, states, xp = Subspaces(worker, sector, spin), worker.recall(list), worker.device.xp
    images = 1 + spin.is_folded
    for _ in range(_MOST_ROUNDS):
        determinants = states[0].determinants
        least = _NO_GAIN if spaces.count_unfolded(determinants) + images <= size else tolerance
        count = plan_round(spaces.count(determinants), max(1, size // images))[1]
        found = [spaces.select(state, count // len(states) + 1).best for state in states]
        if worker.group.add(sum(each.gains.sum() for each in found)) <= least * len(states):
            break
        added = unique_rows(xp.concatenate([each.determinants for each in found]), xp)[0]
        determinants = xp.concatenate([determinants, added])
        order = sort_rows(determinants, xp)
        starts = [xp.concatenate([state.coefficients, xp.zeros(len(added))])[order] for state in states]
        grown = spaces.diagonalise_roots(determinants[order], starts, len(states), tolerance=LOOSE)
        kept = _choose_kept(spaces, grown, size)
        better = _finish(spaces, grown[0].determinants[kept], [state.coefficients[kept] for state in grown])
        before, after = (max(map(spin.measure_excess, each)) for each in (states, better))
        gain = np.mean([spin.rank(old) - spin.rank(new) for old, new in zip(states, better, strict=True)])
        if after > max(SPIN_TOLERANCE, before) or gain <= least:
            break
        states = better
    return states, None


def _finish(spaces: Subspaces, determinants: Array, starts: list[Array]) -> list[State]:
    """Diagonalise H + penalty S^2 with the least penalty that keeps the spin right.

    None at all is best: only an eigenvector of H has an energy that is stationary, as gradients assume.
    """
    spin = spaces.spin
    for factor, most_excess in _PENALTIES[bool(spin.gap) :]:
        trial = replace(spaces, spin=replace(spin, penalty=factor * (spin.penalty or 0.0)))
        states = trial.diagonalise_roots(determinants, starts, len(starts), tolerance=TIGHT)
        if not spin.penalty or max(map(spin.measure_excess, states)) < most_excess:
            break
    return states


def _choose_kept(spaces: Subspaces, states: list[State], size: int) -> Array:
    """Return the positions of the best determinants. A folded open shell counts as two."""
    determinants, images = states[0].determinants, 1 + spaces.spin.is_folded
    count, total = max(len(states), size // images), spaces.count(determinants)
    while True:
        kept = spaces.choose_kept(states, min(count, total))
        room = (size - spaces.count_unfolded(determinants[kept])) // images
        if room <= 0 or count >= total:
            return kept
        count += room
