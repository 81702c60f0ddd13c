"""All that a run has produced so far, whatever its method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields
from typing import Any

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import State
from anqs_dist.solver.accuracy import Assessment, advise_on_accuracy
from anqs_dist.solver.result import Result
from anqs_dist.solver.settings import Settings
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store


@dataclass
class RunRecord(ABC):
    """With a store, each ``save`` method writes its part; without one it only keeps it.

    Attributes:
        bound: What a screening says of the exact energy.
    """

    hamiltonian: Hamiltonian
    settings: Settings
    store: Store | None = None
    seconds: float = 0.0
    stop_reason: str | None = None
    notes: list[str] = field(default_factory=list)
    bound: Bound | None = None

    @property
    @abstractmethod
    def history(self) -> History:
        """That of the last checkpoint."""

    @abstractmethod
    def restore(self, store: Store, status: dict[str, Any]) -> None:
        """Read the method's own parts, as far as their last good checkpoints."""

    @abstractmethod
    def make_result(self) -> Result:
        """Sum up."""

    @property
    def iteration(self) -> int:
        """The number of training iterations done."""
        return len(self.history)

    def save_status(self) -> None:
        """Write the time, the notes, and the settings that have changed since the store was made."""
        if self.store is not None:
            original = self.store.settings
            changes = {
                name: value
                for name, value in self.settings.model_dump().items()
                if value != original.get(name)
            }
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
        hamiltonian = self.hamiltonian
        shared: dict[str, Any] = {
            "method": self.settings.method,
            "parities": [],
            "n_qubits": hamiltonian.n_qubits,
            "n_determinants": 0,
            "n_parameters": 0,
            "iterations": self.iteration,
            "converged": False,
            "stop_reason": self.stop_reason,
            "seconds": self.seconds,
            "reference_energies": hamiltonian.reference_energies,
            "assumptions": hamiltonian.assumptions,
            "notes": list(self.notes),
            "hamiltonian": hamiltonian,
            "determinants": np.zeros((0, count_words(hamiltonian.n_qubits)), np.uint64),
            "coefficients": np.zeros(0),
            "history": self.history.to_columns(),
        }
        if assessment is not None:
            found |= {name: value for name, value in assessment._asdict().items() if name != "doubt"}
            found["notes"] = [*found["notes"], *filter(None, [assessment.doubt])]
        if accuracy := self.settings.accuracy:
            found["accuracy_reached"] = assessment is not None and assessment.meets(accuracy)
            if assessment is not None:
                found["notes"] += advise_on_accuracy(accuracy, assessment, shortfalls)
        blank: dict[str, Any] = dict.fromkeys(each.name for each in fields(Result) if each.default is MISSING)
        return Result(**blank | shared | found)


def describe_state(
    hamiltonian: Hamiltonian,
    state: State,
    pt2: Estimate | None,
    extrapolation: Estimate | None,
    *,
    is_doubted: bool,
) -> dict[str, Any]:
    """Return the fields of ``Result`` for a list of determinants. A doubted extrapolation gets no error."""
    return {
        "energy": state.energy,
        "pt2_correction": pt2.value if pt2 else None,
        "pt2_error": pt2.error if pt2 else None,
        "extrapolated_energy": extrapolation.value if extrapolation else None,
        "extrapolation_error": extrapolation.error if extrapolation and not is_doubted else None,
        "s_squared": state.s_squared,
        "ipr": state.ipr,
        "irrep": hamiltonian.irrep,
        "parities": list(hamiltonian.sector.parities),
        "n_determinants": len(state.determinants),
        "hamiltonian": hamiltonian,
        "determinants": state.determinants,
        "coefficients": state.coefficients,
    }
