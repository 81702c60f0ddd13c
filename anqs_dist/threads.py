"""Work side by side on Python threads.

Each thread takes a whole share of the work and runs its libraries on one core. The kernels release the GIL,
and unlike OpenMP nothing spins while it waits, so a busy machine slows a run only in proportion.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@cache
def _get_helpers(count: int, _process: int) -> ThreadPoolExecutor:
    """Teams of one size share their threads, but never with a forked child, which has none of them."""
    return ThreadPoolExecutor(count, "anqs")


class Team:
    """The threads of one worker: the calling thread and ``size - 1`` others."""

    def __init__(self, size: int) -> None:
        self.size = size

    def map(self, function: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
        """Apply a function to about ``size`` items, and return the outcomes in order."""
        if self.size == 1 or len(items) < 2:
            return [function(item) for item in items]
        helpers = _get_helpers(self.size - 1, os.getpid())
        futures = [helpers.submit(function, item) for item in items[1:]]
        try:
            first = function(items[0])
        finally:
            wait(futures)
        return [first, *(future.result() for future in futures)]
