"""All that a run has produced so far, whatever its method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.history import History
from anqs_dist.methods.roots.block import Block, Root
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.solver.accuracy import Assessment, assess_root
from anqs_dist.solver.result import Result
from anqs_dist.solver.roots_checkpoint import pack_spectrum, unpack_spectrum
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.summary import build_result, describe_selected_state, join_roots
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store


@dataclass
class RunRecord(ABC):
    """A run's Hamiltonian, settings and findings. A method adds its own, and says how they make a result.

    With a store, each ``save`` method writes its part; without one it only keeps it.

    Attributes:
        seconds: The time spent solving, over all resumptions.
        stop_reason: As in ``Result``.
        notes: The warnings that were given on the way. Those on the final state are made with the result.
        bound: What a screening says of the exact energy.
        spectrum: The last round for ``settings.roots`` states, if that is more than one.
    """

    hamiltonian: Hamiltonian
    settings: Settings
    store: Store | None = None
    seconds: float = 0.0
    stop_reason: str | None = None
    notes: list[str] = field(default_factory=list)
    bound: Bound | None = None
    spectrum: Spectrum | None = None

    @property
    @abstractmethod
    def history(self) -> History:
        """That of the last checkpoint."""

    @abstractmethod
    def restore(self, store: Store, status: dict[str, Any]) -> None:
        """Read the method's own parts, as far as their last good checkpoints."""

    @abstractmethod
    def _describe_ground_state(self) -> Result:
        """Sum up what the method itself has found."""

    def find_ground_state(self) -> tuple[State, SpinControl] | None:
        """Return the method's best state so far, from which several roots may start, and its spin control."""
        return None

    def make_result(self) -> Result:
        """Sum up. With several roots the result is that of the lowest, and holds the others'."""
        own = self._describe_ground_state()
        if (spectrum := self.spectrum) is None:
            return own
        roots = [self._describe_root(*each) for each in spectrum.list_roots()]
        return join_roots(roots, spectrum, own, self.notes)

    def _describe_root(self, block: Block, root: Root) -> Result:
        hamiltonian = replace(self.hamiltonian, sector=block.sector)
        assessment = assess_root(block, root)
        found = describe_selected_state(
            hamiltonian, root.state, block.spin, root.pt2, root.extrapolation, is_trusted=not assessment.doubt
        )
        return self._fill_result(
            assessment=assessment,
            shortfalls=root.shortfalls,
            converged=self.stop_reason == "converged",
            **found,
        )

    def save_spectrum(self, spectrum: Spectrum) -> None:
        """Keep a later round for several roots, or more that is known of the same one."""
        self.spectrum = spectrum
        if self.store is not None:
            self.store.save(f"roots/{spectrum.n_roots}", pack_spectrum(spectrum))
        self.save_status()

    def restore_spectrum(self) -> None:
        """Read the last round for as many roots as the settings ask for now."""
        saved = self.store and self.store.salvage(f"roots/{self.settings.roots}")
        self.spectrum = unpack_spectrum(saved, self.hamiltonian.sector) if saved else None

    @property
    def iteration(self) -> int:
        """The number of training iterations done."""
        return len(self.history)

    def save_status(self) -> None:
        """Write the time, the notes, and the settings that have changed since the store was made."""
        if self.store is not None:
            original = self.store.settings
            # A dump leaves out some settings at their defaults, and going back to one is a change too.
            present = {name: value for name, value in self.settings if name in original}
            present |= self.settings.model_dump()
            changes = {name: value for name, value in present.items() if value != original.get(name)}
            values = {name: getattr(self, name) for name in ("iteration", "stop_reason", "seconds", "notes")}
            values |= {"changes": changes, **self._describe_findings()}
            self.store.save("status", Snapshot(values=values))

    def _describe_findings(self) -> dict[str, Any]:
        """Return what the method adds to the status."""
        return {}

    def _fill_result(
        self, *, assessment: Assessment | None = None, shortfalls: Sequence[Shortfall] = (), **found: Any
    ) -> Result:
        """Add what all methods share to a method's own fields. The rest are None, or empty."""
        shared = {
            "method": self.settings.method,
            "iterations": self.iteration,
            "stop_reason": self.stop_reason,
            "seconds": self.seconds,
            "notes": list(self.notes),
            "history": self.history.to_columns(),
        }
        return build_result(self.hamiltonian, shared | found, self.settings.accuracy, assessment, shortfalls)
