"""How long to wait for a worker before taking it for hung."""

import asyncio
import time
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Timeouts:
    """Limits in seconds. ``silence`` and the deadline double for a worker each time that it is dropped.

    Attributes:
        tick: The time between two checks of the workers.
        silence: A worker that neither answers nor uses the CPU for this long is lost.
        least_deadline: No worker is overdue before it has computed for so long without reaching a collective.
        first_deadline: The same for its first call of a kind, which may have to compile kernels.
        call: If not None, the deadline in place of the adaptive one.
        stragglers: How long a run waits at its start for the other workers once one is ready, at least.
        cooling: How long a dropped worker is left alone while others can work.
    """

    tick: float = 0.5
    silence: float = 20.0
    least_deadline: float = 120.0
    first_deadline: float = 1800.0
    call: float | None = None
    stragglers: float = 60.0
    cooling: float = 5.0

    @property
    def quiet(self) -> float:
        """How long a worker may be quiet before it is asked where it stands."""
        return min(self.silence, self.least_deadline, self.call or self.silence) / 4

    def find_deadline(
        self, *, ahead: Collection[float], n_behind: int, longest: float, first: bool, leniency: int = 1
    ) -> float:
        """Return how long a worker may compute, without reaching a collective, before it is taken for stuck.

        Only the other workers tell a stuck one from a long task, so there is no deadline until half of
        them wait for it or have finished. Shards are cut to equal cost, so the factors of 20 on the slowest
        peer and 200 on earlier calls are wide margins: dropping a healthy worker costs a replay.

        Args:
            ahead: For each worker that waits or has finished, the seconds that it computed.
            n_behind: How many workers still compute.
            longest: The longest time that this kind of call has taken before.
            first: Whether this worker makes such a call for the first time.
            leniency: The factor on its limits.
        """
        if self.call is not None:
            return self.call
        if len(ahead) < max(n_behind, 1):
            return float("inf")
        return leniency * max(
            self.first_deadline if first else self.least_deadline, 20 * max(ahead), 200 * longest
        )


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
