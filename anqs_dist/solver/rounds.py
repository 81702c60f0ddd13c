"""Growing a selected CI to ``determinants`` or ``accuracy``, in rounds that fit the time and the memory."""

import time
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from anqs_dist.limits import MAX_SAMPLES
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.sci.rounds import GROWTH, GrowingSpace
from anqs_dist.solver.run import CLOSING_SECONDS, Record, Run
from anqs_dist.solver.workers import DEFAULT_DETERMINANTS, count_affordable

# A round's time grows as this power of its size, and is planned with this margin.
_TIME_POWER = 1.4
_TIME_MARGIN = 1.3
# A round that a limit holds to less than this factor on the size is not worth taking.
_LEAST_GROWTH = 1.33

Space = TypeVar("Space", bound=GrowingSpace)


class RoundsRun(Run[Record], ABC, Generic[Record, Space]):
    """The loop over the rounds, for one state or for several."""

    @abstractmethod
    def _save(self, space: Space) -> None:
        """Keep a round."""

    @abstractmethod
    def _judge(self, space: Space, *, is_last: bool) -> bool:
        """Estimate a round's error if that is due, and tell whether it meets the accuracy that was asked."""

    def _grow(self, space: Space) -> str:
        """Take rounds until the size, the accuracy or a limit is reached. Return the reason to stop."""
        accuracy = self.record.settings.accuracy
        goal = self.record.settings.determinants or (MAX_SAMPLES if accuracy else DEFAULT_DETERMINANTS)
        seconds = space.history.get_last("seconds") / 2
        while True:
            began, is_done = time.monotonic(), space.is_settled and space.has_reached(goal)
            if len(space.history) and self._judge(space, is_last=is_done):
                return "converged"
            if is_done:
                return "determinants" if accuracy else "converged"
            size, limit = self._fit_round(space, goal, seconds + time.monotonic() - began)
            if limit and size < _LEAST_GROWTH * space.size:
                self._judge(space, is_last=True)
                return limit
            began = time.monotonic()
            space = space.grow(self.coordinator, size, settle=size == goal or bool(accuracy or limit))
            seconds = time.monotonic() - began
            self._book_time()
            self._save(space)
            self._report(Progress("refinement", space.size, None if accuracy else goal, space.energy))

    def _fit_round(self, space: Space, goal: int, seconds: float) -> tuple[int, str | None]:
        """Return the next size, and the limit that holds it back, if any. The last round took ``seconds``."""
        size = min(goal, round(GROWTH * space.size) + 20) if goal == MAX_SAMPLES else space.plan_size(goal)
        if not len(space.history):
            return size, None
        spare = max(0.0, self.stop.seconds_left - 2 * CLOSING_SECONDS) / (_TIME_MARGIN * seconds + 1e-9)
        limits = {
            "time_limit": space.size * spare ** (1 / _TIME_POWER),
            "memory": count_affordable(
                self.coordinator, self.record.hamiltonian.n_qubits, self.record.settings.roots
            ),
        }
        limit = min(limits, key=limits.__getitem__)
        return (size, None) if size <= limits[limit] else (int(limits[limit]), limit)
