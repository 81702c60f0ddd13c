"""The coordinator: it deals out the shards, orders each step, and repeats one that loses a worker.

A *step* is a function that takes a ``Worker``, and that runs on all of them at once. They reduce among
themselves, so the coordinator sees only the reduced numbers, and checkpoints.
"""

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from anqs_dist.errors import RunError
from anqs_dist.kernels.pairs import Share
from anqs_dist.parallel.pool import Answer, Call, Pool, StoppedError, WorkerLostError
from anqs_dist.parallel.worker import Worker, count_threads

logger = logging.getLogger(__name__)

Item = TypeVar("Item")

# So many losses in one step point to the step itself, as when it fits in no worker's memory.
_MAX_ATTEMPTS = 6


class Costs(NamedTuple):
    """Running totals. The two CPU times add up to the *critical path*, which is what a cluster waits for.

    Attributes:
        waited_seconds: The time spent in calls to the workers.
        coordinator_cpu_seconds: Its CPU time, with that of a scheduler in the same process.
        worker_cpu_seconds: For each call, the CPU time of the slowest worker, messages and all threads
            included.
        bytes_moved: The traffic through the coordinator.
        bytes_exchanged: For each call, what the busiest worker sent to the others.
    """

    waited_seconds: float
    coordinator_cpu_seconds: float
    worker_cpu_seconds: float
    bytes_moved: float
    bytes_exchanged: float

    def since(self, earlier: "Costs") -> "Costs":
        """Return what has been added."""
        return Costs(*(now - then for now, then in zip(self, earlier, strict=True)))


class _Reply(NamedTuple, Generic[Answer]):
    answer: Answer
    cpu_seconds: float
    bytes_sent: int
    warnings: list[str]


class Coordinator:
    """Directs a pool of workers, each with the same number of threads.

    Args:
        pool: The workers.
        threads: Those of each, unless the pool settles them for each group.
        should_stop: Whether the run has been told to stop, by a signal or its time limit.

    Attributes:
        n_workers: The size of the present group.
        resident: The coordinator's copy of what the workers hold, to be compared by identity. A new group
            holds nothing.
    """

    def __init__(self, pool: Pool, *, threads: int, should_stop: Callable[[], bool] = lambda: False) -> None:
        self.pool = pool
        self.threads = threads
        self.should_stop = should_stop
        self.n_workers = 0
        self.resident: object = None
        self._setup: Call[Worker, None] | None = None
        self._is_set_up = True
        self._interrupt: Callable[[], bool] = lambda: False
        self._waited = self._worker_cpu = self._exchanged = 0.0

    def attempt(self, work: Callable[[], Item], *, save: Callable[[], None] = lambda: None) -> Item:
        """Do some work on the workers that are there now, and again from its start whenever one is lost.

        Args:
            work: Makes any calls. It must first restore what it needs, unless that is ``resident``.
            save: Fetches what the workers hold, before newcomers are taken in.
        """
        for _ in range(_MAX_ATTEMPTS):
            try:
                is_intact = self.n_workers > 0 and self.pool.is_intact()
                if not is_intact or self.pool.has_newcomers():
                    if is_intact:
                        save()
                    self.resident, self._is_set_up = None, False
                    self.n_workers = self.pool.regroup()
                    self.threads = self.pool.threads or self.threads
                if self._setup is not None and not self._is_set_up:
                    self.broadcast(self._setup)
                    self._is_set_up = True
                return work()
            except WorkerLostError as error:
                logger.warning("%s; repeating the step on the other workers", error)
                last_error = error
        raise RunError(f"a step lost a worker {_MAX_ATTEMPTS} times in a row, last because: {last_error}")

    def change_hamiltonian(self, setup: Call[Worker, None]) -> None:
        """Give the workers another Hamiltonian before their next step, and so any that join later.

        ``setup`` is ``Worker.load`` with its argument, or another step that ends by calling that.
        """
        self._setup, self._is_set_up = setup, False

    def scatter(self, calls: Sequence[Call[Worker, Answer]]) -> list[Answer]:
        """Run a step, with other arguments on each worker. Return the answers by rank."""
        if self._interrupt():
            raise StoppedError("stopped between two steps")
        began = time.perf_counter()
        metered: list[Call[Worker, _Reply[Answer]]] = [
            Call(call.name, _run_metered, (call, self.pool.is_remote), {}) for call in calls
        ]
        replies = self.pool.call(metered, self._interrupt)
        self._waited += time.perf_counter() - began
        self._worker_cpu += max(reply.cpu_seconds for reply in replies)
        self._exchanged += max(reply.bytes_sent for reply in replies)
        for warning in dict.fromkeys(warning for reply in replies for warning in reply.warnings):
            logger.warning("%s", warning)
        return [reply.answer for reply in replies]

    def broadcast(self, call: Call[Worker, Answer]) -> list[Answer]:
        """Run a step with the same arguments on every worker."""
        return self.scatter([call] * self.n_workers)

    def run(self, call: Call[Worker, Answer]) -> list[Answer]:
        """Broadcast a step that needs nothing but the Hamiltonian, and again whenever a worker is lost."""
        return self.attempt(lambda: self.broadcast(call))

    def deal(self, length: int) -> list[slice]:
        """Cut so many items into equal consecutive slices, one for each worker by rank."""
        return [share.slice_of(length) for share in Share().split(self.n_workers)]

    def count_parts(self, n_determinants: int) -> int:
        """Return into how many parts, one for each busy thread, to cut the work on a batch."""
        return self.n_workers * count_threads(n_determinants, self.n_workers, self.threads)

    @contextmanager
    def allow_interruption(self, is_due: Callable[[], bool]) -> Iterator[None]:
        """Have steps end in ``StoppedError`` once a condition holds. Otherwise they are always finished."""
        before, self._interrupt = self._interrupt, is_due
        try:
            yield
        finally:
            self._interrupt = before

    def measure_costs(self) -> Costs:
        """Return the totals so far."""
        own = time.process_time() - (0.0 if self.pool.is_remote else self._worker_cpu)
        return Costs(self._waited, own, self._worker_cpu, self.pool.bytes_moved, self._exchanged)


def _run_metered(worker: Worker, call: Call[Worker, Answer], is_remote: bool) -> _Reply[Answer]:
    """A worker process is also charged for the time since its last call, in which it handled messages."""
    cpu_before = worker.cpu_mark if is_remote else time.process_time()
    bytes_before = worker.group.bytes_sent
    answer = call(worker)
    worker.cpu_mark = time.process_time()
    warnings, worker.warnings = worker.warnings, []
    return _Reply(answer, worker.cpu_mark - cpu_before, worker.group.bytes_sent - bytes_before, warnings)
