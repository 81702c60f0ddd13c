"""Refinement: from a network's state to a much larger selected space, and on to its PT2 correction."""

from dataclasses import dataclass, replace

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.sci.perturbation import PRUNED_FRACTIONS, Estimate, compute_pt2, extrapolate
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.sharded_state import change_state, examine_state, hand_over
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

# Each round may multiply the space by this much, and goes this far past its size before it prunes.
_GROWTH, _EXCESS = 3.0, 1.3
_ROUNDS_AT_FULL_SIZE = 2


@dataclass(frozen=True)
class Refinement:
    """A refinement as far as it has come.

    Attributes:
        size: The number of determinants that it aims for; 0 if it only corrects the subspace state.
        rounds_left: How many more rounds it does once it has that many; 0 when it is finished.
        iteration: The training iteration from which it started.
        pt2, extrapolation: The state's correction and its extrapolated energy, once they are known.
    """

    state: State
    size: int
    iteration: int
    rounds_left: int = _ROUNDS_AT_FULL_SIZE
    pt2: Estimate | None = None
    extrapolation: Estimate | None = None


@dataclass
class SelectedCI:
    """A ``Method`` whose steps are the rounds that a refinement has left."""

    refinement: Refinement
    sector: Sector
    spin: SpinControl

    def is_finished(self) -> bool:
        return not self.refinement.rounds_left

    def advance(self, coordinator: Coordinator) -> Progress | None:
        size = self.refinement.size
        step = bind(grow_space, self.sector, self.spin, size, self.refinement.rounds_left)
        state, rounds_left = change_state(
            coordinator, self.refinement.state, lambda: coordinator.broadcast(step)
        )
        self.refinement = replace(self.refinement, state=state, rounds_left=rounds_left)
        return Progress("refinement", len(state.determinants), size, state.energy)

    def is_checkpoint_due(self) -> bool:
        return True

    def collect(self, coordinator: Coordinator, *, recover: bool) -> Refinement:
        return self.refinement


@dataclass
class Correction(SelectedCI):
    """A ``Method`` of two steps, which leave the state as it is: its PT2, and the extrapolation."""

    seed: int

    def is_finished(self) -> bool:
        return self.refinement.extrapolation is not None

    def advance(self, coordinator: Coordinator) -> Progress | None:
        state, pt2 = self.refinement.state, self.refinement.pt2
        if pt2 is None:
            pt2 = examine_state(coordinator, state, bind(correct_energy, self.sector, self.spin, self.seed))
            self.refinement = replace(self.refinement, pt2=pt2)
            return Progress("extrapolation")
        step = bind(extrapolate_energy, self.sector, self.spin, self.seed, pt2)
        self.refinement = replace(self.refinement, extrapolation=examine_state(coordinator, state, step))
        return None


def plan_round(count: int, limit: int) -> tuple[int, int]:
    """Return the size that a space of ``count`` determinants has after a round, and how many to try."""
    size = min(limit, round(_GROWTH * count) + 20)
    return size, round(_EXCESS * size) + 1 - min(size, count)


def grow_space(
    worker: Worker, sector: Sector, spin: SpinControl, limit: int, rounds_left: int
) -> tuple[State, int]:
    """One round: grow through the strongest couplings, diagonalise and prune. Also return the rounds left."""
    spaces, state = Subspaces(worker, sector, spin), worker.recall(State)
    size, wanted = plan_round(spaces.count(state.determinants), limit)
    candidates = spaces.select(state, wanted).best
    rounds_left = rounds_left - (size == limit) if spaces.count(candidates.determinants) else 0
    state = spaces.grow(state, candidates)
    state = spaces.shrink(state, size) if rounds_left else spaces.finish(spaces.prune(state, limit))
    return hand_over(worker, state), rounds_left


def correct_energy(worker: Worker, sector: Sector, spin: SpinControl, seed: int) -> Estimate:
    """Return the state's second-order correction."""
    return compute_pt2(Subspaces(worker, sector, spin), worker.recall(State), seed=seed)


def extrapolate_energy(
    worker: Worker, sector: Sector, spin: SpinControl, seed: int, pt2: Estimate
) -> Estimate:
    """Extrapolate from the state's correction and from those of smaller, pruned states."""
    spaces, state = Subspaces(worker, sector, spin), worker.recall(State)
    size, energies, corrections = spaces.count(state.determinants), [state.energy], [pt2]
    for number, fraction in enumerate(PRUNED_FRACTIONS if pt2.value else (), 1):
        state = spaces.finish(spaces.prune(state, max(1, round(fraction * size))))
        energies.append(state.energy)
        corrections.append(compute_pt2(spaces, state, seed=seed + number))
    return extrapolate(energies, corrections)
