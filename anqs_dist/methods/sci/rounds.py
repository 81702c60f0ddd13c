"""What a selected CI for one state and one for several have in common: the sizes and records of rounds."""

import math
import time
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from anqs_dist.kernels.spin_flip import unfold
from anqs_dist.methods.history import COLUMNS, History
from anqs_dist.methods.sharded_state import sort_terms
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator, Costs

GROWTH = 3.0
"""A round multiplies the determinants by this at most, so the last takes two thirds of the time."""

# Closed shells are not doubled when a state is unfolded, so a round falls a little short of its size.
_NEAR_ENOUGH = 0.97


class GrowingSpace(ABC):
    """A variational space that grows in rounds.

    Attributes:
        size: The number of its determinants, unfolded.
        history: A row for each round.
        is_settled: Whether it has been diagonalised as well as a result should be.
        is_complete: Whether nothing is external, so that it is exact.
    """

    size: int
    history: History
    is_settled: bool
    is_complete: bool

    @property
    @abstractmethod
    def energy(self) -> float:
        """The lowest variational energy."""

    @abstractmethod
    def grow(self, coordinator: Coordinator, size: int, *, settle: bool) -> Self:
        """Take one round, to at most ``size`` determinants. ``settle`` diagonalises as for a result."""

    def has_reached(self, size: int) -> bool:
        """Tell whether another round towards so many determinants would add next to nothing."""
        return self.is_complete or self.size >= _NEAR_ENOUGH * size - 1

    def plan_size(self, last: int) -> int:
        """Return the next size on the way to the last, such that all later rounds grow in full."""
        rounds = math.ceil(math.log(last / (self.size + 10), GROWTH) - 0.05)
        return round(last / GROWTH ** max(0, rounds - 1))


def unfold_state(state: State, spin: SpinControl) -> State:
    """Return a state on all its determinants, sorted."""
    return state.change_terms(sort_terms(unfold(state.terms, np), np)) if spin.is_folded else state


def add_round(
    history: History,
    coordinator: Coordinator,
    state: State,
    spin: SpinControl,
    size: int,
    *,
    began: float,
    costs: Costs,
) -> History:
    """Return a history with one more row.

    Args:
        history: That of the earlier rounds.
        coordinator: Tells the costs and the number of workers.
        state: The round's lowest.
        spin: Tells whether that is folded.
        size: The round's determinants, unfolded.
        began: The ``perf_counter`` at which it began.
        costs: The coordinator's at that time.
    """
    figures = {
        "energy": state.energy,
        "ipr": (state.change_terms(unfold(state.terms, np)) if spin.is_folded else state).ipr,
        "s_squared": state.s_squared,
        "n_determinants": size,
        "workers": coordinator.n_workers,
    }
    longer, spent = history.copy(), coordinator.measure_costs().since(costs)
    longer.append(
        duration=time.perf_counter() - began, stages={}, costs=spent, **dict.fromkeys(COLUMNS) | figures
    )
    return longer
