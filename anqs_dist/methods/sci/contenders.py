"""Small selected CIs that compete for the lowest state. Each is computed by one worker alone."""

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.hamiltonian.candidates import list_spin_partners
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.spin_flip import fold
from anqs_dist.methods.sci.external import Gains
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sci.subspace import LOOSE, TIGHT, Subspaces
from anqs_dist.methods.sharded_state import copy_to_host, sort_terms
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.group import Group
from anqs_dist.parallel.worker import Worker

TIE = 2e-6
"""In hartree. States closer than this count as degenerate, and the one with the lower determinant wins."""

# How many determinants each round selects.
_SIZES = (20, 80, 300, 1200, 5000, 20_000)
# The round after which sectors are first compared, and the most selections in one round.
_FIRST_VERDICT = 2
_MOST_STEPS = 8
# A truncated state that is more mixed in spin, or spread more thinly, may lie far above its estimate.
_MOST_EXCESS, _LEAST_IPR = 0.1, 0.03
# Beyond this weight of the first-order state, as in a lattice, the second order may overshoot by any amount.
_MOST_FIRST_ORDER = 0.3
# In hartree: among the many spin states of separated atoms, Davidson's method resolves no less.
_LEAST_GAP = 5e-5


class Contender:
    """A sector's growing selected CI, or with ``whole`` its full CI. All workers know where it stands.

    Args:
        worker: This one.
        sector: Where to look, from its reference determinant.
        spin: The wanted spin, and the penalty on the others.
        owner: The rank that computes it, modulo the number of workers.
        whole: Whether to diagonalise the whole sector.

    Attributes:
        energy, s_squared: Those of its state.
        estimate: Its energy with the penalty and the second-order correction.
        doubt: A generous error bar. It also covers the penalty that a truncated pure state still pays.
        floor: An energy that the sector's lowest state surely lies above, or minus infinity.
    """

    def __init__(self, worker: Worker, sector: Sector, spin: SpinControl, owner: int, *, whole: bool) -> None:
        self.sector = sector
        self.energy = self.s_squared = self.estimate = self.doubt = self.floor = 0.0
        self._owner = owner % worker.group.size
        self._is_own = self._owner == worker.group.rank
        self._spaces = Subspaces(worker.go_alone(), sector, spin.fold_in(sector))
        self._is_whole = self._is_exact = whole
        self._estimates: list[float] = []
        self._state: State
        self._gains: Gains

    def advance(self, rounds: int) -> list[float]:
        """Grow for so many rounds in all. The owner returns the attributes' values; the others, zeros."""
        if not self._is_own:
            return [0.0] * 5
        while not self._estimates or (len(self._estimates) <= rounds and not self._is_exact):
            self._take_round()
        state, spin, estimate = self._state, self._spaces.spin, self._estimates[-1]
        if self._is_exact:
            return [state.energy, state.s_squared or 0.0, estimate, 0.0, estimate - _LEAST_GAP]
        penalised = spin.penalise(state)
        is_small = float((abs(self._gains.best.coefficients) ** 2).sum()) < _MOST_FIRST_ORDER
        doubt = (0.5 if is_small else 1.0) * abs(estimate - penalised) + 0.5 * abs(penalised - state.energy)
        floor = estimate - doubt - abs(estimate - self._estimates[-2]) - _LEAST_GAP
        is_sound = spin.measure_excess(state) < _MOST_EXCESS and state.ipr > _LEAST_IPR
        return [state.energy, state.s_squared or 0.0, estimate, doubt, floor if is_sound else -np.inf]

    def find_reference(self, group: Group) -> int:
        """Return the leading determinant: the first of those whose coefficients are about the largest."""
        lead = pack_integers([0], self.sector.n_qubits)
        if self._is_own:
            state = copy_to_host(self._spaces.worker, self._state)
            determinants, coefficients = unfold_state(state, self._spaces.spin).terms
            lead = determinants[[np.argmax(np.abs(coefficients) > 0.999 * np.abs(coefficients).max())]]
        return unpack_integers(group.agree(lead, self._owner))[0]

    def fetch_state(self) -> State | None:
        """Return the state on the host, folded if its sector allows; None on any worker but the owner."""
        if not self._is_own:
            return None
        state = copy_to_host(self._spaces.worker, self._state)
        return state.change_terms(sort_terms(state.terms, np))

    def _take_round(self) -> None:
        """Where few determinants couple to each, as in a chain, it takes several steps to find enough."""
        spaces, correction = self._spaces, 0.0
        wanted = _SIZES[min(len(self._estimates), len(_SIZES) - 1)] // (1 + spaces.spin.is_folded)
        for step in range(_MOST_STEPS):
            is_first = not self._estimates and not step
            self._state = self._start() if is_first else spaces.grow(self._state, self._gains.best)
            if self._is_whole:
                break
            self._gains = spaces.select(self._state, wanted)
            found = len(self._gains.best.determinants)
            self._is_exact = not found
            correction = min(self._gains.corrections.sum(), -float(self._gains.best.gains.sum()))
            if self._is_exact and not is_first:
                self._state = spaces.diagonalise(self._state.terms, tolerance=10 * TIGHT)
            if self._is_exact or len(self._state.determinants) + found >= wanted:
                break
        self._estimates.append(spaces.spin.penalise(self._state) + float(correction))

    def _start(self) -> State:
        """Noise gives the start an overlap with the lowest state, whatever symmetries remain unused."""
        sector, xp, rng = self.sector, self._spaces.worker.device.xp, np.random.default_rng(0)
        if self._is_whole:
            determinants = sector.list_determinants()
            vector, tolerance = rng.normal(size=len(determinants)), TIGHT
        else:
            has_spin = self._spaces.spin.penalty is not None
            seeds = list_spin_partners(sector.reference) if has_spin else [sector.reference]
            determinants, tolerance = pack_integers(seeds, sector.n_qubits), LOOSE
            vector = 0.1 * rng.normal(size=len(seeds)) + (np.arange(len(seeds)) == 0)
        start = Terms(xp.asarray(determinants), xp.asarray(vector))
        return self._spaces.diagonalise(
            fold(start, xp) if self._spaces.spin.is_folded else start, tolerance=tolerance
        )


def eliminate(group: Group, contenders: list[Contender]) -> list[Contender]:
    """Return those that may still be lowest, the likeliest first."""
    for rounds in range(_FIRST_VERDICT, len(_SIZES) + 1):
        if len(contenders := _play(group, contenders, rounds)) == 1:
            break
    lowest = min(contender.estimate for contender in contenders)
    return sorted(
        contenders, key=lambda each: 0.0 if each.estimate < lowest + TIE else each.estimate - lowest
    )


def find_lower(group: Group, holder: Contender, challengers: list[Contender]) -> Contender | None:
    """Return the lowest challenger if it surely lies below the holder."""
    for rounds in range(_FIRST_VERDICT, len(_SIZES) + 1) if challengers else ():
        challengers = [each for each in _play(group, [holder, *challengers], rounds) if each is not holder]
        lowest = min(challengers, key=lambda each: each.estimate + each.doubt, default=None)
        if lowest is None or lowest.estimate + lowest.doubt < holder.floor:
            return lowest
    return None


def _play(group: Group, contenders: list[Contender], rounds: int) -> list[Contender]:
    """Advance all, and return those that no other clearly beats."""
    standings = group.add(np.array([contender.advance(rounds) for contender in contenders]))
    for each, standing in zip(contenders, standings.tolist(), strict=True):
        each.energy, each.s_squared, each.estimate, each.doubt, each.floor = standing
    ceiling = min(each.estimate + each.doubt for each in contenders)
    return [each for each in contenders if each.estimate - each.doubt <= ceiling + TIE]
