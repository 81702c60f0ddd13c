"""Selected CI with no network: each round adds the best external determinants, and diagonalises once."""

import math
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.candidates import list_spin_partners
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.spin_flip import fold
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.rounds import GrowingSpace, add_round, unfold_state
from anqs_dist.methods.sci.screening import Verdict
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.sharded_state import change_state, hand_over, sort_terms
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

# Residual norms. A state that will only be grown needs no more than its larger coefficients.
_PASSING, _LAST = 5e-3, 2e-4
# How many external determinants to weigh for each that is taken.
_CANDIDATES = 4


class Reach(NamedTuple):
    """How many external determinants a round's threshold on the terms reached."""

    threshold: float
    n_found: int


@dataclass(frozen=True)
class Growth(GrowingSpace):
    """A selected CI as far as it has come.

    ``GrowingSpace`` describes the other attributes.

    Attributes:
        state: Folded if ``spin`` says so. Its energy is infinite until it has been diagonalised.
        reach: That of the last round, from which the next one guesses its threshold.
    """

    state: State
    sector: Sector
    spin: SpinControl
    size: int
    history: History
    is_settled: bool = False
    is_complete: bool = False
    reach: Reach | None = None

    @classmethod
    def begin(cls, verdict: Verdict) -> "Growth":
        """Start from the state that won the screening, or else from the reference determinant."""
        sector, state = verdict.sector, verdict.state
        spin = verdict.spin.fold_in(sector)
        if state is None:
            seeds = [sector.reference] if spin.penalty is None else list_spin_partners(sector.reference)
            terms = Terms(pack_integers(seeds, sector.n_qubits), 0.1 ** np.arange(len(seeds)).clip(0, 1))
            state = State(*(fold(terms, np) if spin.is_folded else sort_terms(terms, np)), math.inf, None)
        size = len(unfold_state(state, spin).determinants)
        return cls(state, sector, spin, size, History())

    @property
    def energy(self) -> float:
        """The variational energy."""
        return self.state.energy

    def unfold(self) -> State:
        """Return the state on all its determinants, sorted."""
        return unfold_state(self.state, self.spin)

    def grow(self, coordinator: Coordinator, size: int, *, settle: bool) -> "Growth":
        """Take one round, to at most ``size`` determinants."""
        began, costs = time.perf_counter(), coordinator.measure_costs()
        step = bind(take_round, self.sector, self.spin, size, self.reach, settle)
        state, (size, reach, is_complete) = change_state(
            coordinator, self.state, lambda: coordinator.broadcast(step)
        )
        history = add_round(self.history, coordinator, state, self.spin, size, began=began, costs=costs)
        return Growth(state, self.sector, self.spin, size, history, settle or is_complete, is_complete, reach)

    def follow(self, coordinator: Coordinator, *, reselect: bool) -> "Growth":
        """Diagonalise under a Hamiltonian that has changed a little. ``reselect`` renews the space too."""
        step = bind(follow_change, self.sector, self.spin, self.reach, reselect)
        return replace(
            self, state=change_state(coordinator, self.state, lambda: coordinator.broadcast(step))[0]
        )


def follow_change(
    worker: Worker, sector: Sector, spin: SpinControl, reach: Reach | None, reselect: bool
) -> tuple[State, None]:
    """The workers' side of ``Growth.follow``."""
    spaces = Subspaces(worker, sector, spin)
    state = spaces.finish(worker.recall(State).terms, tolerance=_LAST)
    if reselect:
        count = spaces.count(state.determinants)
        larger = spaces.grow(state, spaces.select(state, count // 2 + 1, reach and reach.threshold).best)
        state = spin.choose([state, spaces.finish(spaces.prune(larger, count), tolerance=_LAST)])
    return hand_over(worker, state), None


def take_round(
    worker: Worker, sector: Sector, spin: SpinControl, size: int, reach: Reach | None, settle: bool
) -> tuple[State, tuple[int, Reach | None, bool]]:
    """Do the workers' side of ``Growth.grow``.

    Args:
        worker: This one, which holds its shard of the state.
        sector: That of the state.
        spin: The penalty, and whether the state is folded.
        size: The most determinants, unfolded. A larger state is pruned.
        reach: That of the last round.
        settle: Whether to diagonalise as well as a result should be.

    Returns:
        The new shard; and the state's size, this round's reach, and whether nothing was external.
    """
    spaces, state = Subspaces(worker, sector, spin), worker.recall(State)
    if math.isinf(state.energy):
        state = spaces.diagonalise(state.terms, tolerance=LOOSE)
    images, room = 1 + spin.is_folded, size - spaces.count_unfolded(state.determinants)
    start, is_complete = state.terms, False
    if room < 0:
        start = spaces.prune(state, max(1, size // images))
    elif room >= images or settle:
        wanted = max(1, room // images)
        guess = reach and reach.threshold * min(1.0, max(0.1, reach.n_found / (_CANDIDATES * wanted)))
        gains = spaces.select(state, wanted, guess)
        reach, is_complete = Reach(gains.threshold, gains.n_found), not spaces.count(gains.best.determinants)
        start = spaces.extend(state, gains.best) if room >= images else start
    if is_complete or settle:
        state = spaces.finish(start, tolerance=TIGHT if is_complete else _LAST)
    else:
        state = spaces.diagonalise(start, tolerance=_PASSING)
    return hand_over(worker, state), (spaces.count_unfolded(state.determinants), reach, is_complete)
