"""The lowest states of all the sectors together: which to follow, and which space to grow next.

Each state's energy and PT2 estimate give a range in which its exact energy should lie. A state is dropped
once enough others surely lie below it. Any that is left beyond the wanted ones is a *competitor*: the error
bars of the result reach down to the lowest energy that it may have.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from anqs_dist.errors import InputError, RunError
from anqs_dist.methods.accuracy import ErrorEstimate
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.error_estimates import UNRELIABLE, Bound, Range, estimate_error, find_range, widen
from anqs_dist.methods.sci.space import GROWTH, CISpace, Root, is_near
from anqs_dist.storage.codec import INLINE, UNSTORED

TIE = 2e-6
"""In hartree. States closer than this count as degenerate."""

# A state is dropped only if it is so many error bars too high.
_SAFE_MARGIN = 2.0


class Level(NamedTuple):
    """A root with its space."""

    space: CISpace
    root: Root

    def find_range(self, margin: float = _SAFE_MARGIN) -> Range:
        """Return where its exact energy should lie."""
        return find_range(self.root, self.space.spin, margin)


@dataclass(frozen=True)
class Spectrum:
    """A selected CI for the lowest states, as far as it has come.

    Attributes:
        spaces: Those that may hold a wanted state.
        n_roots: The number of wanted states.
        history: A row for each round after the screening.
        is_screened: Whether the screening is over.
        is_reliable: False if the search for the first determinants may have missed the lowest.
        bound: The lowest variational energy of a pure state that the screening found.
        floor: The lowest energy that a competitor might have whose space is no longer followed.
        transition_dipoles: From the lowest root to each of the others, in atomic units, once they are known.
    """

    spaces: tuple[CISpace, ...] = field(metadata=UNSTORED)
    n_roots: int = 1
    history: History = field(default_factory=History, metadata=INLINE)
    is_screened: bool = True
    is_reliable: bool = True
    bound: Bound | None = None
    floor: float | None = None
    transition_dipoles: list[list[float]] | None = None

    @property
    def size(self) -> int:
        """The determinants of all spaces."""
        return sum(space.size for space in self.spaces)

    def list_levels(self) -> list[Level]:
        """Return the states of the wanted spin by rising variational energy: the roots, then any competitors.

        If truncation has mixed the spin of every state, the lowest root of each space stands for it.
        """
        levels = [Level(space, root) for space in self.spaces for root in space.roots]
        wanted = [each for each in levels if not each.space.spin.has_higher_spin(each.root)]
        levels = wanted if wanted or self.n_roots > 1 else levels
        return sorted(levels, key=lambda each: round(each.space.spin.penalise(each.root) / (0.01 * TIE)))

    def list_roots(self) -> list[Level]:
        """Return the wanted states by rising energy."""
        return sorted(self.list_levels()[: self.n_roots], key=lambda each: each.root.energy)

    def find_likeliest(self) -> Level:
        """Return the state whose exact energy is probably the lowest; the first among degenerate ones."""
        levels = self.list_levels()
        centres = [each.find_range().centre for each in levels]
        return next(each for each, centre in zip(levels, centres, strict=True) if centre < min(centres) + TIE)

    def estimate_errors(self) -> list[ErrorEstimate]:
        """Return each root's error estimate, which allows for any state that may turn out to lie below it."""
        roots, bound = self.list_roots(), self.bound if self.n_roots == 1 else None
        if not self.is_reliable:
            return [UNRELIABLE] * len(roots)
        floors = [each for each in (self.floor, *(space.floor for space in self.spaces)) if each is not None]
        others = [each for each in self.list_levels() if each.root.estimates]
        estimates = []
        for number, (space, root) in enumerate(roots):
            estimate = estimate_error(root, space.spin, bound)
            lows = sorted([*floors, *(each.find_range(1.0).low for each in others if each.root is not root)])
            # The exact state of this number is no lower than the next of the others' lower limits.
            estimates.append(widen(estimate, lows[number]) if number < len(lows) else estimate)
        return estimates

    def exchange(self, old: CISpace, new: CISpace) -> "Spectrum":
        """Return the spectrum with one space in place of another."""
        return replace(self, spaces=tuple(new if space is old else space for space in self.spaces))

    def drop_high_states(self, ceiling: float = math.inf) -> "Spectrum":
        """Keep each space's roots up to the last that may be wanted, and that may lie below ``ceiling``.

        Raises:
            InputError: If the spaces are whole, and hold fewer states than are wanted.
        """
        levels = self.list_levels()
        if len(levels) < self.n_roots:
            if all(space.is_complete for space in self.spaces):
                raise InputError(f"roots is {self.n_roots}, but there are only {len(levels)} such states")
            raise RunError(
                f"only {len(levels)} states of the wanted spin fit in these determinants; allow more"
            )
        ranges = [each.find_range() for each in levels]
        ceiling = min(ceiling, sorted(each.high for each in ranges)[self.n_roots - 1] + TIE)
        kept = [level for level, each in zip(levels, ranges, strict=True) if each.low <= ceiling]
        if self.n_roots == 1:  # One state of a degenerate level will do.
            exact = [each for each in kept if each.space.is_whole]
            kept = [each for each in kept if not each.space.is_whole] + exact[:1]
        return self._keep(kept)

    def keep_likeliest(self, count: int) -> "Spectrum":
        """Keep the states whose exact energies are probably the lowest."""
        return self._keep(sorted(self.list_levels(), key=lambda each: each.find_range().centre)[:count])

    def choose_space(self, goal: int, accuracy: float | None) -> tuple["Spectrum", CISpace]:
        """For one root, return the spectrum that is still to be followed, and the space to grow next.

        That is the space of the likeliest state, unless a smaller competitor sets the error bar.
        Without an accuracy, competitors get up to half as many determinants each, and ``goal`` in all.
        """
        leader = self.find_likeliest()
        if any(space.size > goal for space in self.spaces):
            spectrum = self._give_up([each for each in self.list_levels() if each.root is not leader.root])
            alone = replace(spectrum.spaces[0], roots=(leader.root,))
            return spectrum.exchange(spectrum.spaces[0], alone), alone
        low, centre, _ = leader.find_range(1.0)
        limit = min(low, centre - (accuracy or 0.0)) - TIE
        lows = [
            (each.find_range(1.0).low, each) for each in self.list_levels() if each.space is not leader.space
        ]
        is_done = leader.space.has_reached(goal) or (accuracy and centre - low <= accuracy and self.history)
        for _, (space, _) in sorted((each for each in lows if each[0] < limit), key=lambda each: each[0]):
            if accuracy:
                is_behind = is_done or GROWTH * space.size <= 2 * leader.space.size
            else:
                is_behind = leader.space.is_complete or 2 * GROWTH * space.size <= leader.space.size
                is_behind = is_behind and self.size - leader.space.size < goal
            if is_behind and not space.has_reached(goal):
                return self, space
        # The other roots of the leader's space take determinants from it, and so are left behind in the end.
        above = [Level(leader.space, root) for root in leader.space.roots]
        above = above[leader.space.roots.index(leader.root) + 1 :]
        is_last = plan_size(leader.space.size, goal) == goal
        # A state that is left behind may widen the error bar for good, which an accuracy cannot afford.
        ceiling = leader.find_range(1.0).high - accuracy if accuracy else centre
        while above and not (is_last and not accuracy):
            if above[0].find_range(1.0).low < ceiling:
                above = above[1:]
            else:
                break
        place = self.spaces.index(leader.space)
        spectrum = self._give_up(above) if above and not leader.space.is_complete else self
        return spectrum, spectrum.spaces[place]

    def share_out(self, size: int) -> list[int]:
        """Deal determinants to the spaces of several roots, and give the others what a complete one leaves.

        A space's roots have many determinants in common, so its share goes as sqrt(their number).
        """
        shares = np.sqrt([len(space.roots) for space in self.spaces])
        caps = np.array([space.size if space.is_complete else np.inf for space in self.spaces])
        sizes, order = [0] * len(caps), np.argsort(caps / shares, kind="stable")
        for turn, place in enumerate(order.tolist()):
            fair = (size - sum(sizes)) * shares[place] / shares[order[turn:]].sum()
            sizes[place] = max(1, round(min(caps[place], fair)))
        return sizes

    def has_reached(self, goal: int) -> bool:
        """As ``CISpace.has_reached``, for the spaces of several roots together."""
        is_complete = all(space.is_complete for space in self.spaces)
        return is_complete or is_near(self.size, goal - 2 * len(self.spaces))

    def _keep(self, levels: Iterable[Level]) -> "Spectrum":
        """Keep these states and, lest they fall to those, all below them in their spaces."""
        counts: dict[CISpace, int] = {}
        for space, root in levels:
            counts[space] = max(counts.get(space, 0), space.roots.index(root) + 1)
        spaces = (
            replace(space, roots=space.roots[: counts[space]]) for space in self.spaces if space in counts
        )
        return replace(self, spaces=tuple(spaces))

    def _give_up(self, levels: list[Level]) -> "Spectrum":
        """Stop following these competitors, and remember how low they might lie."""
        spaces, floors = [], [] if self.floor is None else [self.floor]
        followed = self.list_levels()
        for space in self.spaces:
            gone = [each for each in levels if each.space is space]
            lows = [each.find_range(1.0).low for each in gone if each in followed]
            lows += [] if space.floor is None else [space.floor]
            if any(each.space is space and each not in gone for each in followed):
                roots = tuple(root for root in space.roots if Level(space, root) not in gone)
                spaces.append(replace(space, roots=roots, floor=min(lows, default=None)))
            else:
                floors += lows
        return replace(self, spaces=tuple(spaces), floor=min(floors, default=None))


def plan_size(size: int, goal: int) -> int:
    """Return the next size on the way to a goal, such that all later rounds grow in full."""
    rounds = math.ceil(math.log(goal / (size + 10), GROWTH) - 0.05)
    return round(goal / GROWTH ** max(0, rounds - 1))
