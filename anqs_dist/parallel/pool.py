"""A set of stateful workers that the coordinator calls in lockstep."""

from collections.abc import Sequence
from typing import Any, Protocol

from anqs_dist.errors import RunError


class WorkerLostError(RunError):
    """A worker died, hung or ran out of memory. Refresh the pool and repeat the step from its start."""


class WaitStoppedError(RunError):
    """The run was told to stop while it had no worker."""


class Pool(Protocol):
    """One object on each worker, all built by the same factory.

    What a worker's object remembers between calls is only a cache, valid until the next ``refresh``.

    Attributes:
        bytes_moved: The size of all arrays sent to and received from workers so far.
        crowding: The most workers that share one host.
    """

    bytes_moved: int
    crowding: int

    def refresh(self) -> int:
        """Drop lost workers, adopt new ones and return their number; raise RunError if none turns up."""

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Call a method of every worker's object at once, each with its own arguments.

        Return the results in the order of the arguments, or raise WorkerLostError.
        """

    def close(self) -> None:
        """Release the workers' objects."""


class LocalPool:
    """A single worker object in this process."""

    def __init__(self, worker: object) -> None:
        self._worker = worker
        self.bytes_moved, self.crowding = 0, 1

    def refresh(self) -> int:
        return 1

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        (own,) = arguments
        return [getattr(self._worker, method)(*own)]

    def close(self) -> None:
        self._worker = None
