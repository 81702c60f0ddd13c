"""Work side by side on Python threads.

Each thread takes a whole share of the work and runs its libraries on one core. The kernels and torch release
the GIL, and unlike OpenMP nothing spins while it waits, so a busy machine slows a run only in proportion.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class Team:
    """The calling thread and ``size - 1`` others."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._helpers = ThreadPoolExecutor(size - 1, "anqs") if size > 1 else None

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Apply a function to about ``size`` items, and return the outcomes in order."""
        if self._helpers is None or len(items) < 2:
            return [function(item) for item in items]
        futures = [self._helpers.submit(function, item) for item in items[1:]]
        try:
            first = function(items[0])
        finally:
            wait(futures)
        return [first, *(future.result() for future in futures)]
