"""What the life of a run needs from a method."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from anqs_dist.parallel.coordinator import Coordinator

Checkpoint_co = TypeVar("Checkpoint_co", covariant=True)


class Progress(NamedTuple):
    """What a callback is told after each step.

    Attributes:
        stage: ``screening``, ``training``, ``subspace``, ``refinement``, ``pt2`` or ``extrapolation``;
            with ``vmc``, ``mean_field``, ``training`` or ``estimate``; before those,
            ``probe`` or ``orbitals``; with several roots, also ``roots`` and ``transitions``.
        done: Iterations in training, determinants in refinement, sweeps in the estimate.
        total: How many are planned, or None if the stage ends by its own rule.
        energy: The network's energy at this iteration, or the refined energy of this round.
        expected: The iterations in all that convergence will probably take at least.
    """

    stage: str
    done: int = 0
    total: int | None = None
    energy: float | None = None
    expected: int = 0


Listener: TypeAlias = Callable[[Progress], object] | None


class Method(Protocol[Checkpoint_co]):
    """The coordinator's side of a method, built from a checkpoint. The run saves and stops it."""

    def is_finished(self) -> bool:
        """Tell whether it has done all that was asked."""

    def advance(self, coordinator: Coordinator) -> Progress | None:
        """Take one step on the workers, whichever of them are lost meanwhile; return what to report."""

    def is_checkpoint_due(self) -> bool:
        """Tell whether the last step is worth storing."""

    def collect(self, coordinator: Coordinator, *, recover: bool) -> Checkpoint_co:
        """Return all that is needed to go on; the same object as before if no step was taken since.

        If it was lost with a worker, ``recover`` redoes the steps. Otherwise an earlier checkpoint will do.
        """
