"""What the life of a run needs from a method."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias, TypeVar

from anqs_dist.parallel.coordinator import Coordinator

Checkpoint_co = TypeVar("Checkpoint_co", covariant=True)


class Progress(NamedTuple):
    """What a callback is told after each step.

    Attributes:
        stage: With ``anqs``: ``screening``, ``training``, ``subspace`` or ``refinement``. With ``sci``:
            ``probe``, ``orbitals``, ``screening`` or ``refinement``. With either: ``pt2`` and
            ``extrapolation``, and for several roots ``roots`` and ``transitions``. With ``vmc``:
            ``mean_field``, ``training`` or ``estimate``, and first ``probe`` if ``auto`` chose it.
        done: Iterations in training, determinants in refinement, sweeps in the estimate, steps in the
            optimisation of orbitals, roots in PT2.
        total: How many are planned, or None if the stage ends by its own rule.
        energy: In hartree: the network's at this iteration, or the lowest variational one of this round.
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
