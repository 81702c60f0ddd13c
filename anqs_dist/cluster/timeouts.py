"""How long to wait for a worker before taking it for hung."""

import asyncio
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Patience:
    """Limits in seconds. ``silence`` and the deadline double for a worker each time that it is dropped.

    Attributes:
        tick: The time between looks at the workers.
        silence: A worker that neither answers nor uses the CPU for this long is lost.
        least_deadline: No call is overdue before this.
        first_deadline: Nor is a worker's first call of a method, which may compile kernels, before this.
        stragglers: How long the first refresh waits for the other workers once one is ready, at least.
        cooling: How long a dropped worker is left alone while others can work.
    """

    tick: float = 0.5
    silence: float = 20.0
    least_deadline: float = 120.0
    first_deadline: float = 1800.0
    stragglers: float = 60.0
    cooling: float = 5.0

    def find_deadline(
        self, *, finished: Collection[float], running: int, longest: float, first: bool
    ) -> float:
        """Return the time after which a call that still runs is taken for stuck.

        Only the other workers tell a stuck call from a long one, so there is no deadline until half of
        them have finished.

        Args:
            finished: The times of the workers that have finished this call.
            running: How many have not.
            longest: The longest time that this method has taken before.
            first: Whether this worker runs the method for the first time.
        """
        if len(finished) < max(running, 1):
            return float("inf")
        return max(self.first_deadline if first else self.least_deadline, 20 * max(finished), 200 * longest)


class Stopwatch:
    """Counts only time during which this process ran, so that a suspended coordinator blames no worker."""

    def __init__(self, tick: float) -> None:
        self.seconds = 0.0
        self._tick = tick

    async def wait(self, tasks: Collection[asyncio.Future[Any]]) -> None:
        """Wait for one tick, or until one of the tasks ends."""
        start = time.monotonic()
        await asyncio.wait(tasks, timeout=self._tick, return_when=asyncio.FIRST_COMPLETED)
        self.seconds += min(time.monotonic() - start, 2 * self._tick)
