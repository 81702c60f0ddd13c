"""A variational space in one symmetry sector, with its lowest roots, and the round that improves it.

The roots share their determinants. A round adds the external determinants a that lower the sum of their
energies most, to second order:

    gain(a) = sum over the roots k of |<a|H|psi_k>|^2 / |H_aa - E_k|.

Screening, growth, the refinement of a network's state and the following of states through a CASSCF all take
this same round, with different arguments.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.rows import draw_noise, sort_rows, unique_rows
from anqs_dist.kernels.spin_flip import fold_terms, list_images, unfold
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.external import Gains
from anqs_dist.methods.sci.perturbation import Effort, Pt2Estimate, compute_pt2, estimate_pt2, extrapolate
from anqs_dist.methods.sci.subspace import TIGHT, Convergence, SubspaceSolver
from anqs_dist.methods.sci.vectors import Shard, Step, Vectors, apply_apart, send_to_owners
from anqs_dist.optimize.davidson import find_realising_phase
from anqs_dist.parallel.coordinator import Coordinator, Costs
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.state import Estimate
from anqs_dist.storage.codec import UNSTORED, stored_as

GROWTH = 3.0
"""A round multiplies the determinants by this at most, so the last takes two thirds of the time."""
EXCESS = 1.3
"""A round that also replaces determinants goes this far past its size before it prunes."""
PASSING = Convergence(5e-3)
"""A state that will only be grown needs no more than its larger coefficients."""
COMPARED = Convergence(3e-3)
"""The same for a state whose energy is compared with others'."""
CONVERGED = Convergence(2e-4, drops_penalty=True)
"""How well one root is diagonalised for a result."""
CONVERGED_ROOTS = Convergence(3e-5)
"""The same for several. The tolerance also bounds the error of an energy if another state lies very near."""

# The parts of its determinants to which a space is pruned, for the other points of an extrapolation.
_PRUNED_FRACTIONS = (1 / 2, 1 / 4)
# How many external determinants to weigh for each that is taken.
_CANDIDATES = 4
# Up to so many determinants with the right electron counts are listed, to learn whether a space is whole.
_MOST_LISTED = 1 << 22
# Closed shells are not doubled when a space is unfolded, so a round falls a little short of its size.
_NEAR_ENOUGH = 0.97
# In hartree. A state this near leaves an error of tolerance^2 over the gap, which must stay below the PT2.
_NEAR_GAP = 0.01


@dataclass(frozen=True, eq=False)
class Root:
    """One state of a space, and what is known of its error.

    Attributes:
        energy, s_squared: As in ``CIExpansion``.
        estimates: The PT2 estimates of the rounds so far, followed through any change in the roots' order.
        pt2, extrapolation: Those of the last round, if asked for.
        ipr: The inverse participation ratio.
        row: The place of its coefficients among the space's vectors.
    """

    energy: float
    s_squared: float | None
    estimates: tuple[Pt2Estimate, ...] = field(default=(), metadata=stored_as("shortfalls"))
    pt2: Estimate | None = None
    extrapolation: Estimate | None = None
    ipr: float = 0.0
    row: int = field(default=0, metadata=UNSTORED)

    @property
    def is_estimated(self) -> bool:
        """Whether the last PT2 estimate is of this very state."""
        return bool(self.estimates) and self.estimates[-1].energy == self.energy


class Reach(NamedTuple):
    """How many external determinants a round's threshold on the terms reached."""

    threshold: float
    n_found: int


class Round(NamedTuple):
    """The arguments of a round.

    Attributes:
        size: The most determinants afterwards, unfolded; None keeps those at hand.
        convergence: How well to diagonalise; None leaves the roots as they are.
        effort, seed: For an estimate of each root's PT2; with None there is none.
        excess: If over 1, select up to so many times ``size``, diagonalise, and prune back.
        least_gain: In hartree. Candidates that together gain each root less than this are passed up.
        passes: The most selections. Where few determinants couple to each, one does not find enough.
        n_roots: How many roots to find, if not as many as before. New ones start from noise.
        n_wanted: So many of the lowest roots must have the wanted spin; None for all.
        is_perturbed: Whether to add noise to the start, which reaches a state that a symmetry would hide.
        fills: Whether to add all other determinants of the sector.
    """

    size: int | None = None
    convergence: Convergence | None = Convergence()
    effort: Effort | None = None
    seed: int = 0
    excess: float = 1.0
    least_gain: float = 0.0
    passes: int = 1
    n_roots: int | None = None
    n_wanted: int | None = 1
    is_perturbed: bool = False
    fills: bool = False


@dataclass(frozen=True, eq=False)
class CISpace:
    """Determinants of one sector, and the lowest states of H + penalty S^2 among them, in that order.

    Attributes:
        vectors: Folded, if ``spin`` says so.
        roots: Empty until the space has been diagonalised.
        size: The number of determinants, unfolded.
        is_complete: Whether H leads to no other determinant, so that the roots are eigenstates.
        is_whole: Whether the determinants were also counted and are all of the sector's. The roots are then
            exactly its lowest states.
        is_converged: Whether the roots have been diagonalised as well as a result should be.
        reach: That of the last round, from which the next one guesses its threshold.
        n_screenings: The rounds of screening that it has had.
        floor: The lowest energy that a state of this sector might have which is no longer followed.
    """

    sector: Sector = field(metadata=UNSTORED)
    vectors: Vectors = field(metadata=UNSTORED)
    spin: SpinControl
    roots: tuple[Root, ...]
    size: int
    is_complete: bool = False
    is_whole: bool = False
    is_converged: bool = field(default=False, metadata=stored_as("is_settled"))
    reach: Reach | None = None
    n_screenings: int = 0
    floor: float | None = None

    @classmethod
    def from_determinants(
        cls, sector: Sector, spin: SpinControl, determinants: np.ndarray, *, is_whole: bool = False
    ) -> "CISpace":
        """Return a space that has no roots yet, folded if its sector allows."""
        spin = spin.fold_in(sector)
        determinants = _fold_determinants(determinants, spin)
        size = len(list_images(determinants, np).rows) if spin.is_folded else len(determinants)
        vectors = Vectors(Shard(determinants, np.zeros((0, len(determinants)))))
        return cls(sector, vectors, spin, (), size, is_complete=is_whole, is_whole=is_whole)

    @classmethod
    def from_states(cls, sector: Sector, spin: SpinControl, states: Sequence[CIExpansion]) -> "CISpace":
        """Return the space of states that share their determinants, and are folded if ``spin`` says so."""
        determinants = states[0].determinants
        size = len(list_images(determinants, np).rows) if spin.is_folded else len(determinants)
        roots = tuple(
            Root(each.energy, each.s_squared, ipr=each.ipr, row=row) for row, each in enumerate(states)
        )
        vectors = Vectors(Shard(determinants, np.stack([each.coefficients for each in states])))
        return cls(sector, vectors, spin, roots, size)

    def unfold(self, root: Root) -> CIExpansion:
        """Return a root on all its determinants, sorted. The vectors must have been fetched."""
        terms = Terms(self.vectors.copy.determinants, self.vectors.copy.coefficients[root.row])
        determinants, coefficients = unfold(terms, np) if self.spin.is_folded else terms
        order = sort_rows(determinants, np)
        return CIExpansion(determinants[order], coefficients[order], root.energy, root.s_squared)

    def list_leading(self, root: Root, count: int) -> np.ndarray:
        """Return a root's ``count`` leading determinants. The vectors must have been fetched."""
        state = self.unfold(root)
        return state.determinants[np.argsort(-np.abs(state.coefficients).round(6), kind="stable")[:count]]

    def record(self, history: History, coordinator: Coordinator, began: float, costs: Costs) -> History:
        """Return a history with one more row, for the lowest root after a round.

        ``began`` is the ``perf_counter`` at the start of the round, and ``costs`` the coordinator's then.
        """
        figures = {name: getattr(self.roots[0], name) for name in ("energy", "ipr", "s_squared")}
        figures |= {"n_determinants": self.size, "workers": coordinator.n_workers}
        longer, spent = history.copy(), coordinator.measure_costs().since(costs)
        longer.append(duration=time.perf_counter() - began, stages={}, costs=spent, **figures)
        return longer

    def has_reached(self, size: int) -> bool:
        """Tell whether another round towards so many determinants would add next to nothing."""
        return self.is_complete or is_near(self.size, size)

    def is_counted(self) -> bool:
        """Tell whether the sector is small enough to list, and has no other determinants."""
        return self.sector.bound_size() <= _MOST_LISTED and len(self.sector.list_determinants()) == self.size

    def advance(self, coordinator: Coordinator, plan: Round) -> "CISpace":
        """Take a round, on all workers together."""
        vectors, space = self.vectors.apply(coordinator, self._bind(plan))
        return replace(space, vectors=vectors)

    def fill(self, coordinator: Coordinator, convergence: Convergence) -> "CISpace":
        """Return the lowest roots of the whole sector, which must be small enough to list."""
        return self.advance(coordinator, Round(None, convergence, fills=True))

    def correct(self, coordinator: Coordinator, root: Root, seed: int) -> "CISpace":
        """Return the space with one root's PT2 summed in full."""
        pt2 = self.vectors.apply(coordinator, partial(correct_energy, self.describe(), root.row, seed))[1]
        return replace(
            self, roots=tuple(replace(each, pt2=pt2) if each is root else each for each in self.roots)
        )

    def extrapolate(self, coordinator: Coordinator, seed: int) -> "CISpace":
        """Return the space with an extrapolated energy for each root that has its PT2."""
        roots = self.vectors.apply(coordinator, partial(extrapolate_energies, self.describe(), seed))[1]
        return replace(self, roots=roots)

    def _bind(self, plan: Round) -> Step["CISpace"]:
        return partial(take_round, self.describe(), plan)

    def describe(self) -> "CISpace":
        """Return what the workers are told, which is all but the vectors."""
        return replace(self, vectors=Vectors())


def is_near(size: int, goal: int) -> bool:
    """Tell whether so many determinants are as good as those that were asked for."""
    return size >= _NEAR_ENOUGH * goal - 1


def advance_apart(coordinator: Coordinator, jobs: Sequence[tuple[CISpace, Round]]) -> list[CISpace]:
    """Take a round in each of several small spaces, each on one worker alone."""
    done = apply_apart(coordinator, [(space.vectors, space._bind(plan)) for space, plan in jobs])
    return [replace(space, vectors=vectors) for vectors, space in done]


def take_round(space: CISpace, plan: Round, worker: Worker, shard: Shard) -> tuple[Shard | None, CISpace]:
    """The workers' side of a round: select or prune determinants, diagonalise, and estimate PT2."""
    count = plan.n_roots or len(space.roots)
    solver = SubspaceSolver(worker, space.sector, space.spin, plan.n_wanted or count)
    states = load_states(solver, space, shard)
    if plan.convergence is None:
        pairs = zip(states, space.roots, strict=True)
        return None, replace(space, roots=tuple(_add_estimate(solver, space, plan, *each) for each in pairs))
    start, was_complete = solver.stack(states) if states else shard, space.is_complete
    if plan.is_perturbed:
        noise = draw_noise(start.determinants, plan.seed, worker.device.xp)
        start = Shard(start.determinants, start.coefficients * (1 + 0.03 * noise))
    for remaining in reversed(range(plan.passes if plan.size else 0)):
        start, space = _choose_determinants(solver, space, plan, states)
        if (
            not remaining
            or space.is_complete
            or is_near(solver.count_unfolded(start.determinants), plan.size or 0)
        ):
            break
        states = solver.diagonalise(start, count, Convergence())
    if plan.fills or (space.is_complete and not was_complete):
        start, space = _check_whole(solver, space, start, count, plan.size or _MOST_LISTED)
    convergence = plan.convergence._replace(tolerance=TIGHT) if space.is_complete else plan.convergence
    states = solver.diagonalise(start, count, convergence)
    space = replace(
        space,
        spin=solver.spin,
        size=solver.count_unfolded(start.determinants),
        is_converged=convergence.tolerance <= CONVERGED.tolerance,
    )
    earlier, roots = dict(enumerate(root.estimates for root in space.roots)), []
    for row, (state, parent) in enumerate(zip(states, solver.match(states, start), strict=True)):
        root = Root(
            state.energy, state.s_squared, earlier.get(parent, ()), ipr=_measure_ipr(solver, state), row=row
        )
        roots.append(_add_estimate(solver, space, plan, state, root))
    shard, space = solver.stack(states), replace(space, roots=tuple(roots))
    gain = min((abs(root.estimates[-1].gain) for root in roots if root.is_estimated), default=np.inf)
    if convergence != PASSING and convergence.tolerance > max(TIGHT, (_NEAR_GAP * gain) ** 0.5):
        tighter = convergence._replace(
            tolerance=max(TIGHT, min(convergence.tolerance / 10, (_NEAR_GAP * gain) ** 0.5 / 3))
        )
        return take_round(
            space, Round(None, tighter, plan.effort, plan.seed, n_wanted=plan.n_wanted), worker, shard
        )
    return shard, space


def load_states(solver: SubspaceSolver, space: CISpace, shard: Shard) -> list[CIExpansion]:
    """Return this worker's part of each root. Under a real Hamiltonian, a complex one is made real."""
    states, add = [], solver.worker.group.add
    for root in space.roots:
        vector = shard.coefficients[root.row]
        if solver.worker.searches.is_real and vector.dtype.kind == "c":
            vector = (find_realising_phase(complex(add(vector @ vector))) * vector).real
            vector = vector / float(add(vector @ vector)) ** 0.5
        vector = solver.worker.device.xp.ascontiguousarray(vector)
        states.append(CIExpansion(shard.determinants, vector, root.energy, root.s_squared))
    return states


def _choose_determinants(
    solver: SubspaceSolver, space: CISpace, plan: Round, states: list[CIExpansion]
) -> tuple[Shard, CISpace]:
    """Return the next determinants with starting vectors, and the space with what the selection has shown."""
    size, held, images = (
        plan.size or 0,
        solver.count_unfolded(states[0].determinants),
        1 + space.spin.is_folded,
    )
    room = round(plan.excess * size) + 1 - min(size, held) if plan.excess > 1 else size - held
    start = solver.stack(states)
    if room >= 0 and not space.is_complete:
        wanted, reach = max(1, room // images), space.reach if plan.excess == 1 else None
        guess = reach and reach.threshold * min(1.0, max(0.1, reach.n_found / (_CANDIDATES * wanted)))
        found: list[Gains] = []
        for state in states:
            found.append(solver.select(state, wanted, found[0].threshold if found else guess))
        own = [
            sum(len(each.best.gains) for each in found),
            sum(float(each.best.gains.sum()) for each in found),
        ]
        n_candidates, gain = solver.worker.group.add(np.array(own))
        space = replace(
            space, reach=Reach(found[0].threshold, found[0].n_found), is_complete=not n_candidates
        )
        if n_candidates and room >= images and gain >= plan.least_gain * len(states):
            start = solver.extend(states, found, wanted)
            if (held := solver.count_unfolded(start.determinants)) > size:
                states = solver.diagonalise(start, len(states), Convergence())
    if held > size:
        return solver.prune(states, size), replace(space, is_complete=False, is_whole=False)
    return start, space


def _check_whole(
    solver: SubspaceSolver, space: CISpace, start: Shard, count: int, size: int
) -> tuple[Shard, CISpace]:
    """Count the sector of a space that H does not leave, and take it whole if that fits in ``size``.

    Selection never reaches a state that a further symmetry keeps apart from the roots. So spare roots are
    sought from noise, until one stays above the others.
    """
    worker, group, xp = solver.worker, solver.worker.group, solver.worker.device.xp
    if space.sector.bound_size() > _MOST_LISTED or len(everything := space.sector.list_determinants()) > size:
        return start, space
    everything = _fold_determinants(everything, space.spin)
    own = everything[Share(group.rank, group.size).slice_of(len(everything))]
    own = send_to_owners(worker, Shard(own, np.zeros((1, len(own))))).determinants
    determinants, places = unique_rows(xp.concatenate([start.determinants, own]), xp)
    vectors = xp.zeros((len(start.coefficients), len(determinants)), dtype=start.coefficients.dtype)
    vectors[:, places[: len(start.determinants)]] = start.coefficients
    start = Shard(determinants, vectors)
    for seed in range(count):
        states = solver.diagonalise(start, count + 1, Convergence(), seed)
        is_last, start = solver.match(states, start)[-1] == len(states) - 1, solver.stack(states[:count])
        if is_last:
            break
    return start, replace(space, is_complete=True, is_whole=True, floor=None)


def _add_estimate(
    solver: SubspaceSolver, space: CISpace, plan: Round, state: CIExpansion, root: Root
) -> Root:
    """Only smaller spaces say anything of the trend, and a whole one gives the exact energy for good."""
    if space.is_whole:
        last = Pt2Estimate(state.energy, 0.0, is_exact=True, size=space.size)
    elif plan.effort is not None:
        last = estimate_pt2(solver, state, plan.seed, plan.effort)
    else:
        return root
    earlier = (each for each in root.estimates if each.is_exact or each.size < last.size)
    return replace(root, estimates=(last,) if last.is_exact else (*earlier, last))


def _measure_ipr(solver: SubspaceSolver, state: CIExpansion) -> float:
    xp = solver.worker.device.xp
    unfolded = state.change_terms(unfold(state.terms, xp)) if solver.spin.is_folded else state
    return float(solver.worker.group.add(unfolded.ipr))


def _fold_determinants(determinants: np.ndarray, spin: SpinControl) -> np.ndarray:
    if spin.is_folded:
        determinants = fold_terms(Terms(determinants, np.ones(len(determinants))), np).determinants
    return unique_rows(determinants, np)[0]


def correct_energy(
    space: CISpace, row: int, seed: int, worker: Worker, shard: Shard
) -> tuple[None, Estimate]:
    """The workers' side of ``CISpace.correct``."""
    solver = SubspaceSolver(worker, space.sector, space.spin)
    (state,) = load_states(solver, replace(space, roots=tuple(r for r in space.roots if r.row == row)), shard)
    return None, compute_pt2(solver, state, seed=seed)


def extrapolate_energies(
    space: CISpace, seed: int, worker: Worker, shard: Shard
) -> tuple[None, tuple[Root, ...]]:
    """The workers' side of ``CISpace.extrapolate``. The other points of each line come from pruned spaces.

    Diagonalised there alone, an excited state would fall to a lower one. So the roots are pruned and
    diagonalised together, and each is followed by its overlap.
    """
    solver, roots = SubspaceSolver(worker, space.sector, space.spin), list(space.roots)
    states = load_states(solver, space, shard)
    convergence = CONVERGED_ROOTS if len(roots) > 1 else CONVERGED._replace(tolerance=TIGHT)
    lines = {place: ([root.energy], [root.pt2]) for place, root in enumerate(roots) if root.pt2}
    is_exact = not any(root.pt2.value for root in roots if root.pt2)
    for number, fraction in enumerate(() if is_exact else _PRUNED_FRACTIONS, 1):
        start = solver.prune(states, round(fraction * space.size))
        found = solver.diagonalise(start, len(states), convergence)
        parents = solver.match(found, start)
        states = [found[parents.index(place)] for place in range(len(found))]
        for place, (energies, corrections) in lines.items():
            energies.append(states[place].energy)
            corrections.append(compute_pt2(solver, states[place], seed=seed + number))
    for place, line in lines.items():
        roots[place] = replace(roots[place], extrapolation=extrapolate(*line))
    return None, tuple(roots)
