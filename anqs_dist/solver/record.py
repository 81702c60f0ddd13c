"""All that a run has produced so far, and where its store keeps each part."""

from dataclasses import dataclass, field, replace

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.anqs.training import TrainingCheckpoint
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.refinement import Refinement
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.state import State
from anqs_dist.solver import checkpoints
from anqs_dist.solver.notes import Shortfall, doubt_extrapolation, doubt_state
from anqs_dist.solver.result import Result
from anqs_dist.solver.settings import Settings
from anqs_dist.storage.hamiltonian import RECORD, unpack_hamiltonian
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store
from anqs_dist.validation import validate


@dataclass
class RunRecord:
    """With a store, each ``save`` method writes its part; without one it only keeps it.

    Attributes:
        subspace: The lowest state among the best batch's determinants, if up to date with the training.
        refinement: The latest refinement, finished or not.
        bound, shortfall: What the screening, and a look beyond the last state, say of the exact energy.
    """

    hamiltonian: Hamiltonian
    settings: Settings
    store: Store | None = None
    training: TrainingCheckpoint | None = None
    subspace: State | None = None
    subspace_is_final: bool = False
    refinement: Refinement | None = None
    seconds: float = 0.0
    stop_reason: str | None = None
    notes: list[str] = field(default_factory=list)
    bound: Bound | None = None
    shortfall: Shortfall | None = None

    @classmethod
    def load(cls, store: Store) -> "RunRecord":
        """Read a run, as far as its last good checkpoints."""
        if (packed := store.load(RECORD)) is None:
            raise InputError(f"{store.path} has lost its Hamiltonian")
        status = saved.values if (saved := store.salvage("status")) else {}
        settings = validate(Settings, store.settings | status.get("changes", {}), source=store.path)
        record = cls(unpack_hamiltonian(packed), settings, store)
        record.seconds, record.notes = status.get("seconds", 0.0), status.get("notes", [])
        record.bound = Bound(*status["bound"]) if status.get("bound") else None
        record.shortfall = Shortfall(*status["shortfall"]) if status.get("shortfall") else None
        if checkpoint := store.load_checkpoint("training"):
            record.training = checkpoints.unpack_training(checkpoint, record.hamiltonian.sector)
            if status.get("iteration") == record.iteration:
                record.stop_reason = status["stop_reason"]
            subspace = store.salvage("subspace")
            if subspace and subspace.values["iteration"] == record.iteration:
                record.subspace = checkpoints.unpack_state(subspace)
                record.subspace_is_final = subspace.values["final"]
            refinements = [
                checkpoints.unpack_refinement(each)
                for name in store.names("refined/")
                if (each := store.salvage(name))
            ]
            refinements.sort(key=lambda each: each.pt2 is None)
            if refinements:
                best = record.training.spin.choose([each.state for each in refinements])
                record.refinement = next(each for each in refinements if each.state is best)
        return record

    @property
    def iteration(self) -> int:
        """The number of training iterations done."""
        return self.training.iteration if self.training else 0

    def save_status(self) -> None:
        """Write the time, the notes, and the settings that have changed since the store was made."""
        if self.store is not None:
            original = self.store.settings
            changes = {
                name: value
                for name, value in self.settings.model_dump().items()
                if value != original.get(name)
            }
            values = {"iteration": self.iteration, "stop_reason": self.stop_reason, "changes": changes}
            values |= {name: getattr(self, name) for name in ("seconds", "notes", "bound", "shortfall")}
            self.store.save("status", Snapshot(values=values))

    def save_training(self, training: TrainingCheckpoint) -> None:
        """Keep a later training checkpoint, which outdates the subspace state and the reason to stop."""
        self.training, self.subspace, self.stop_reason = training, None, None
        if self.store is not None and training.best is not None:
            packed = checkpoints.pack_training(training, training.best)
            self.store.save_checkpoint("training", training.iteration, packed)
        self.save_status()

    def save_subspace(self, state: State, *, final: bool) -> None:
        """Keep the subspace state. One that was cut short is not final, and a resumed run redoes it."""
        self.subspace, self.subspace_is_final, packed = state, final, checkpoints.pack_state(state)
        if self.store is not None:
            values = packed.values | {"iteration": self.iteration, "final": final}
            self.store.save("subspace", Snapshot(packed.arrays, values))

    def save_refinement(self, refinement: Refinement) -> None:
        """Keep a refinement, replacing only an earlier stage of itself."""
        self.refinement = refinement
        if self.store is not None:
            self.store.save(
                f"refined/{refinement.iteration}-{refinement.size}", checkpoints.pack_refinement(refinement)
            )

    def find_refinement(self, size: int) -> Refinement | None:
        """Return the refinement of the present network to this size, as far as it has come."""
        saved = self.store and self.store.salvage(f"refined/{self.iteration}-{size}")
        return checkpoints.unpack_refinement(saved) if saved else None

    def choose_state(self) -> State | None:
        """Return the best of the stages' states."""
        if self.training is None or self.training.best is None:
            return None
        stages = [self.refinement.state if self.refinement else None, self.subspace, self.training.best.state]
        return self.training.spin.choose([state for state in stages if state is not None])

    def make_result(self) -> Result:
        """Sum up."""
        training, refinement, hamiltonian = self.training, self.refinement, self.hamiltonian
        best, final = training.best if training else None, self.choose_state()
        words, notes = count_words(hamiltonian.n_qubits), list(self.notes)
        # A correction belongs to its own state, and is never shown beside another's energy.
        corrected = refinement if refinement and refinement.state is final else None
        pt2, extrapolation = (corrected.pt2, corrected.extrapolation) if corrected else (None, None)
        doubt = None
        if training and final:
            hamiltonian = replace(hamiltonian, sector=training.ansatz.sector)
            if refinement and refinement.size and not corrected:
                notes.append("Refinement did not improve on the sampled batch; raise --determinants.")
            if refinement and refinement.pt2 and not corrected:
                notes.append(
                    "PT2 is left out: it corrects a diagonalised state, and the spin penalty has left that "
                    "worse than the network's own. Raise --samples, or refine with --determinants."
                )
            if extrapolation:
                is_whole = len(final.determinants) == training.ansatz.masks.size
                doubt = doubt_extrapolation(
                    final, training.spin, extrapolation, self.bound, is_whole=is_whole
                )
                notes += [doubt] if doubt else []
            notes += doubt_state(hamiltonian, final, training.spin, self.bound, self.shortfall)
        return Result(
            energy=final.energy if final else None,
            network_energy=best.state.energy if best else None,
            subspace_energy=self.subspace.energy if self.subspace else None,
            refined_energy=refinement.state.energy if refinement and refinement.size else None,
            pt2_correction=pt2.value if pt2 else None,
            pt2_error=pt2.error if pt2 else None,
            extrapolated_energy=extrapolation.value if extrapolation else None,
            extrapolation_error=extrapolation.error if extrapolation and not doubt else None,
            s_squared=final.s_squared if final else None,
            ipr=final.ipr if final else None,
            irrep=hamiltonian.irrep if final else None,
            parities=list(hamiltonian.sector.parities) if final else [],
            n_qubits=hamiltonian.n_qubits,
            n_determinants=len(final.determinants) if final else 0,
            n_parameters=training.ansatz.architecture.n_parameters if training else 0,
            iterations=self.iteration,
            converged=bool(training and training.schedule.converged),
            stop_reason=self.stop_reason,
            seconds=self.seconds,
            reference_energies=hamiltonian.reference_energies,
            assumptions=hamiltonian.assumptions,
            notes=notes,
            hamiltonian=hamiltonian,
            determinants=final.determinants if final else np.zeros((0, words), np.uint64),
            coefficients=final.coefficients if final else np.zeros(0),
            history=(training.history if training else History()).to_columns(),
            network=TrainedNetwork(training.ansatz, best.parameters) if training and best else None,
        )
