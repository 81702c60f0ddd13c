"""The lowest states of one symmetry sector, which is one block of the Hamiltonian's matrix.

They share their determinants. A round adds the external determinants a that lower the sum of their energies
most, to second order:

    gain(a) = sum over the roots k of |<a|H|psi_k>|^2 / |H_aa - E_k|.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sort_rows, sum_by_position, unique_rows
from anqs_dist.kernels.spin_flip import fold_terms
from anqs_dist.methods.sci.external import Gains
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.shortfall import Shortfall, measure_shortfall
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.sharded_state import change_states
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.selection import break_ties, select_lowest
from anqs_dist.parallel.worker import Worker

SETTLED = 3e-5
"""The residual norm of a result. It also bounds the error of an energy if another state lies very near."""

# S(S + 1) rises by at least 2 from one spin to the next, so a state beyond half of that has the higher one.
_MOST_EXCESS = 1.0


@dataclass(frozen=True, eq=False)
class Root:
    """One state of a block, folded if the block's are, and what is known of its error.

    Attributes:
        shortfalls: Those of the rounds so far, followed through any change in the order of the states.
        pt2, extrapolation: Those of the last round, if asked for.
    """

    state: State
    shortfalls: tuple[Shortfall, ...] = ()
    pt2: Estimate | None = None
    extrapolation: Estimate | None = None


class Order(NamedTuple):
    """The instructions for a round.

    Attributes:
        size: The most determinants, unfolded; None keeps those at hand. A block keeps one for each root.
        settle: Whether to diagonalise as well as a result should be.
        seed, thorough: As in ``measure_shortfall``.
    """

    size: int | None
    settle: bool = False
    seed: int = 0
    thorough: bool = False


class _Outcome(NamedTuple):
    """``parents`` has, for each state, the start that it is most like. Starts may be fewer than states."""

    size: int
    is_complete: bool
    shortfalls: list[Shortfall]
    parents: list[int]


@dataclass(frozen=True, eq=False)
class Block:
    """A sector's lowest states of H + penalty S^2, in that order.

    Attributes:
        size: The number of their determinants, unfolded.
        is_complete: Whether nothing is external to them, so that they are exact.
    """

    sector: Sector
    spin: SpinControl
    roots: tuple[Root, ...]
    size: int = 0
    is_complete: bool = False

    @classmethod
    def begin(cls, sector: Sector, spin: SpinControl, determinants: np.ndarray, *, is_whole: bool) -> "Block":
        """Return a block on some determinants, with an empty state in place of its roots."""
        spin = spin.fold_in(sector)
        if spin.is_folded:
            determinants = fold_terms(Terms(determinants, np.ones(len(determinants))), np).determinants
        determinants = unique_rows(determinants, np)[0]
        empty = State(determinants, np.zeros(len(determinants)), np.inf, None)
        return cls(sector, spin, (Root(empty),), is_complete=is_whole)

    def has_wanted_spin(self, root: Root) -> bool:
        """Tell a state of the wanted spin from one of a higher spin that the penalty has let in."""
        return self.spin.measure_excess(root.state) < _MOST_EXCESS

    def advance(self, coordinator: Coordinator, order: Order, *, count: int | None = None) -> "Block":
        """Take a round, and return ``count`` roots or as many as before. New ones start from noise."""
        step = bind(take_round, self.sector, self.spin, order, count or len(self.roots), self.is_complete)
        states, outcome = change_states(coordinator, [root.state for root in self.roots], step)
        pasts = {number: root.shortfalls for number, root in enumerate(self.roots)}
        roots = [
            Root(
                state,
                (*(each for each in pasts.get(parent, ()) if each.is_exact or each.size < last.size), last),
            )
            for state, last, parent in zip(states, outcome.shortfalls, outcome.parents, strict=True)
        ]
        return replace(self, roots=tuple(roots), size=outcome.size, is_complete=outcome.is_complete)

    def raise_penalty(self, coordinator: Coordinator, order: Order) -> "Block":
        """Return the block under four times the penalty, with the states of a higher spin sought afresh."""
        kept = tuple(filter(self.has_wanted_spin, self.roots))
        empty = Root(replace(self.roots[0].state, energy=np.inf))
        spin = replace(self.spin, penalty=4 * (self.spin.penalty or 0.0))
        raised = replace(self, spin=spin, roots=kept or (empty,))
        return raised.advance(coordinator, order._replace(size=None), count=len(self.roots))


def take_round(
    worker: Worker, sector: Sector, spin: SpinControl, order: Order, count: int, is_complete: bool
) -> tuple[list[State], _Outcome]:
    """The workers' side of a round: grow or prune the space, diagonalise, and estimate each state's PT2.

    Args:
        worker: This one, which holds its shard of each state. One of infinite energy gives only determinants.
        sector: That of the block.
        spin: The penalty, and whether the states are folded.
        order: The size and the tolerance.
        count: How many states to find.
        is_complete: Whether it is already known that no determinant is external.
    """
    spaces = Subspaces(worker, sector, spin)
    states = worker.recall(list)
    determinants = states[0].determinants
    starts = [state.coefficients for state in states if np.isfinite(state.energy)]
    images = 1 + spin.is_folded
    room = 0 if order.size is None else order.size - spaces.count_unfolded(determinants)
    if order.size is not None and room < 0:
        kept = spaces.choose_kept(states, max(count, order.size // images))
        determinants, starts, is_complete = determinants[kept], [start[kept] for start in starts], False
    elif room > 0 and not is_complete:
        found = _select(spaces, states, max(1, room // images))
        is_complete = not any(spaces.count(gains.best.determinants) for gains in found)
        if room >= images:
            determinants, starts = _extend(spaces, states, found, room // images)
    tolerance = TIGHT if is_complete else SETTLED if order.settle else LOOSE
    states = spaces.diagonalise_roots(determinants, starts, count, tolerance=tolerance)

    size = spaces.count_unfolded(determinants)
    shortfalls = [
        Shortfall(state.energy, 0.0, is_exact=True, size=size)
        if is_complete
        else measure_shortfall(spaces, state, order.seed, thorough=order.thorough)
        for state in states
    ]
    return states, _Outcome(size, is_complete, shortfalls, match_states(worker, states, starts))


def match_states(worker: Worker, states: list[State], starts: list[Array]) -> list[int]:
    """Give each state a different start, so that the sum of their squared overlaps is largest.

    Return the positions of those starts. If the states outnumber them, the rest get the following numbers.
    """
    xp = worker.device.xp
    overlaps = np.zeros((len(states), len(states)))
    if starts := starts[: len(states)]:
        own = xp.stack([state.coefficients for state in states]).conj() @ xp.stack(starts).T
        overlaps[:, : len(starts)] = np.abs(worker.group.add(own))
    return linear_sum_assignment(overlaps**2, maximize=True)[1].tolist()


def _select(spaces: Subspaces, states: list[State], count: int) -> list[Gains]:
    """Return each state's best external determinants. One's threshold is the next one's first guess."""
    found: list[Gains] = []
    for state in states:
        found.append(spaces.select(state, count, found[0].threshold if found else None))
    return found


def _extend(
    spaces: Subspaces, states: list[State], found: list[Gains], count: int
) -> tuple[Array, list[Array]]:
    """Add the ``count`` best of all candidates. Return the determinants, sorted, and each state's start."""
    xp = spaces.worker.device.xp
    candidates, positions = unique_rows(xp.concatenate([gains.best.determinants for gains in found]), xp)
    totals = sum_by_position(
        xp.concatenate([gains.best.gains for gains in found]), positions, len(candidates), xp
    )
    chosen = select_lowest(spaces.worker.group, break_ties(-totals, candidates, xp), count).positions
    determinants = xp.concatenate([states[0].determinants, candidates[chosen]])
    order, starts = sort_rows(determinants, xp), []
    for state, gains in zip(states, found, strict=True):
        values = gains.best.guess_terms(xp).values
        own, positions = positions[: len(values)], positions[len(values) :]
        guesses = sum_by_position(values, own, len(candidates), xp)
        starts.append(xp.concatenate([state.coefficients, guesses[chosen]])[order])
    return determinants[order], starts
