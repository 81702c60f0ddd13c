"""A set of workers that the coordinator calls in lockstep, and typed calls to them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Concatenate, Generic, ParamSpec, Protocol, TypeVar

from anqs_dist.errors import GpuError, GpuMemoryError, RunError, describe_gpu_fault
from anqs_dist.parallel.worker import Worker

Target = TypeVar("Target")
Answer = TypeVar("Answer")
Arguments = ParamSpec("Arguments")


class WorkerLostError(RunError):
    """A worker died, hung, ran out of memory or lost its GPU. Regroup, and repeat the step from its start."""


class StoppedError(RunError):
    """The run was told to stop, in the midst of a step or while it had no worker."""


@dataclass(frozen=True)
class Call(Generic[Target, Answer]):
    """A function with all its arguments but the first, which is the object on a worker.

    Attributes:
        name: Tells kinds of call apart, in messages and for their deadlines.
    """

    name: str
    function: Callable[..., Answer]
    arguments: tuple[object, ...]
    keywords: dict[str, object]

    def __call__(self, target: Target) -> Answer:
        return self.function(target, *self.arguments, **self.keywords)


def bind(
    function: Callable[Concatenate[Target, Arguments], Answer],
    *arguments: Arguments.args,
    **keywords: Arguments.kwargs,
) -> Call[Target, Answer]:
    """Return a call whose arguments the type checker has matched with the function's."""
    return Call(function.__name__, function, arguments, keywords)


class Pool(Protocol):
    """The workers of a run.

    Attributes:
        is_remote: Whether they are other processes, which may be lost with all that they hold.
        threads: Those of each worker in the present group, if they can change from group to group.
        bytes_moved: The size of all messages to and from them so far.
    """

    is_remote: bool
    threads: int | None

    @property
    def bytes_moved(self) -> int: ...

    def is_intact(self) -> bool:
        """Tell whether the group stands, with all that its workers have kept."""

    def has_newcomers(self) -> bool:
        """Tell whether a worker is ready that the group lacks."""

    def regroup(self) -> int:
        """Group the workers that are there and return their number; raise RunError if none turns up."""

    def call(self, calls: Sequence[Call[Worker, Answer]], should_stop: Callable[[], bool]) -> list[Answer]:
        """Make one call on each worker at once, and return the answers by rank.

        Raises:
            WorkerLostError: If the group broke.
            StoppedError: If ``should_stop`` came true, which ends the calls at their next collective.
        """

    def close(self) -> None:
        """Release the workers."""


class LocalPool:
    """A group of one, in this process. After an error of its GPU, what it holds is lost."""

    is_remote = False
    threads: int | None = None
    bytes_moved = 0
    _is_intact = True

    def __init__(self, worker: Worker) -> None:
        self._worker = worker

    def is_intact(self) -> bool:
        return self._is_intact

    def has_newcomers(self) -> bool:
        return False

    def regroup(self) -> int:
        self._is_intact = True
        return 1

    def call(self, calls: Sequence[Call[Worker, Answer]], should_stop: Callable[[], bool]) -> list[Answer]:
        def check() -> None:
            if should_stop():
                raise StoppedError("stopped in a step")

        self._worker.group.check = check
        try:
            with report_gpu_errors():
                return [call(self._worker) for call in calls]
        except (GpuError, GpuMemoryError):
            self._is_intact = False
            raise

    def close(self) -> None:
        self._worker.keep()


@contextmanager
def report_gpu_errors() -> Iterator[None]:
    """Turn whatever the libraries raise for this process's GPU into ``GpuError`` or ``GpuMemoryError``."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ == "OutOfMemoryError":  # torch's and CuPy's
            raise GpuMemoryError(
                "the GPU ran out of memory; use fewer samples or determinants, or more GPUs"
            ) from error
        if fault := describe_gpu_fault(error):
            raise GpuError(f"the GPU failed ({fault})") from error
        raise
