"""Training that outlives its workers.

A network and its optimiser live on the workers, and a part of them dies with any worker or GPU. So the
coordinator holds a recent checkpoint in host memory. After a loss it replays the iterations since then with
the same random numbers, or, with no device left, stores that checkpoint.
"""

import logging
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Generic, Protocol, TypeVar

from anqs_dist.errors import RunError
from anqs_dist.methods.history import History
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import StoppedError

logger = logging.getLogger(__name__)

# The coordinator renews its checkpoint after so many seconds, which bounds the work that a loss costs.
_REPLAY_SECONDS = 30.0
# It does so sooner as long as that moves no more than so many bytes an iteration: 2 ms at 1 Gb/s.
_CHECKPOINT_BYTES = 250_000
# A run that has been told to stop still replays so much.
_LAST_REPLAY_SECONDS = 3.0


class _Checkpoint(Protocol):
    @property
    def history(self) -> History: ...

    @property
    def n_bytes(self) -> int: ...


Checkpoint = TypeVar("Checkpoint", bound=_Checkpoint)


class ReplayedTraining(ABC, Generic[Checkpoint]):
    """The part of a ``Method`` that keeps workers and checkpoint in step.

    Attributes:
        history: Up to the last iteration.
    """

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._saved = checkpoint
        self._go_back()

    def _go_back(self) -> None:
        """Put the coordinator where the checkpoint stands."""
        self.history = self._saved.history.copy()

    @abstractmethod
    def _upload(self, coordinator: Coordinator) -> None:
        """Put the workers where the checkpoint stands."""

    @abstractmethod
    def _iterate(self, coordinator: Coordinator) -> None:
        """Add at least one iteration to the history."""

    @abstractmethod
    def _download(self, coordinator: Coordinator) -> Checkpoint:
        """Return where the workers stand, with a copy of the history."""

    def collect(self, coordinator: Coordinator, *, recover: bool) -> Checkpoint:
        """As in ``Method``."""
        if recover:
            self._reach(coordinator, len(self.history), keep=True)
        elif coordinator.pool.is_intact():
            with suppress(RunError):
                self._fetch(coordinator)
        return self._saved

    def _go_on(self, coordinator: Coordinator) -> None:
        """Take a step, and renew the checkpoint if that is due."""
        self._reach(coordinator, len(self.history) + 1, keep=False)
        saved = self._saved.history
        is_cheap = self._saved.n_bytes <= _CHECKPOINT_BYTES * (len(self.history) - len(saved))
        is_old = self.history.get_last("seconds") - saved.get_last("seconds") > _REPLAY_SECONDS
        # In this process only a GPU can be lost, and each copy makes the host wait for it.
        if (is_cheap and coordinator.pool.is_remote) or is_old or not len(saved):
            self.collect(coordinator, recover=True)

    def _reach(self, coordinator: Coordinator, target: int, *, keep: bool) -> None:
        """Bring the workers to the end of an iteration, and the checkpoint too if it is to be kept.

        A replay renews the checkpoint as it goes, so that losses in quick succession cannot stall it.
        """
        seconds = self.history.get_last("seconds")

        def work() -> None:
            if coordinator.resident is not self:
                coordinator.resident = None
                self._go_back()
                self._upload(coordinator)
                coordinator.resident = self
            lost_seconds = seconds - self.history.get_last("seconds")
            if coordinator.should_stop() and lost_seconds > _LAST_REPLAY_SECONDS:
                logger.warning("There is no time to replay the iterations after %d.", len(self.history))
                raise StoppedError("stopped in a replay")
            if len(self.history) < target:
                self._iterate(coordinator)
            if keep or len(self.history) < target:
                self._fetch(coordinator)

        while len(self._saved.history if keep else self.history) < target:
            coordinator.attempt(work, save=lambda: self._fetch(coordinator))

    def _fetch(self, coordinator: Coordinator) -> None:
        """Renew the checkpoint from the workers, if they are ahead of it."""
        if coordinator.resident is self and len(self.history) > len(self._saved.history):
            before = coordinator.measure_costs()
            self._saved = self._download(coordinator)
            costs = coordinator.measure_costs().since(before)
            for history in (self.history, self._saved.history):
                history.add_checkpoint(costs)
