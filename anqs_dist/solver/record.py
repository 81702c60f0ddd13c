"""All that a run has produced so far, whatever its method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import MISSING, dataclass, field, fields, replace
from typing import Any

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.history import History
from anqs_dist.methods.roots.block import Block, Root
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.properties.observables import compute_oscillator_strength
from anqs_dist.solver.accuracy import Assessment, advise_on_accuracy, assess_root
from anqs_dist.solver.notes import doubt_extrapolation, doubt_last_root, doubt_spin
from anqs_dist.solver.result import Result
from anqs_dist.solver.roots_checkpoint import pack_spectrum, unpack_spectrum
from anqs_dist.solver.settings import Settings
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store


@dataclass
class RunRecord(ABC):
    """With a store, each ``save`` method writes its part; without one it only keeps it.

    Attributes:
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
        places, dipoles = spectrum.rank_roots(), spectrum.transition_dipoles
        lowest, *others = (self._describe_root(*place) for place in places[: spectrum.n_roots])
        for number, dipole in enumerate(dipoles or ()):
            strength = compute_oscillator_strength(
                places[number + 1].root.state.energy - spectrum.energy, dipole
            )
            others[number] = replace(others[number], transition_dipole=dipole, oscillator_strength=strength)
        notes = [
            f"Root {number}: {note}" for number, each in enumerate([lowest, *others]) for note in each.notes
        ]
        is_reached = lowest.accuracy_reached and all(each.accuracy_reached for each in others)
        return replace(
            lowest,
            **{
                name: getattr(own, name)
                for name in ("network_energy", "subspace_energy", "n_parameters", "network")
            },
            converged=own.converged if own.network else self.stop_reason == "converged",
            notes=[*self.notes, *notes, *doubt_last_root(self.hamiltonian, spectrum)],
            accuracy_reached=is_reached,
            excited=tuple(others),
        )

    def _describe_root(self, block: Block, root: Root) -> Result:
        state, spin, extrapolation = unfold_state(root.state, block.spin), block.spin, root.extrapolation
        doubt = extrapolation and doubt_extrapolation(
            state, spin, extrapolation, None, is_whole=block.is_complete
        )
        hamiltonian = replace(self.hamiltonian, sector=block.sector)
        return self._fill_result(
            assessment=assess_root(block, root),
            shortfalls=root.shortfalls,
            **describe_state(hamiltonian, state, root.pt2, extrapolation, is_doubted=bool(doubt)),
            refined_energy=state.energy,
            converged=self.stop_reason == "converged",
            notes=[*filter(None, [doubt]), *doubt_spin(state, spin, "--determinants")],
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
