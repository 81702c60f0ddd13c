"""What a run of the paper's method has produced so far, and where its store keeps each part."""

from dataclasses import dataclass, field, replace
from typing import Any

from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.anqs.training import TrainingCheckpoint
from anqs_dist.methods.history import History
from anqs_dist.methods.sci.refinement import Refinement
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.solver import checkpoints
from anqs_dist.solver.accuracy import Assessment, assess_energy
from anqs_dist.solver.notes import doubt_extrapolation, doubt_state
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Result
from anqs_dist.solver.summary import describe_state
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store


@dataclass
class AnqsRecord(RunRecord):
    """The outcome of each stage.

    Attributes:
        training: The last checkpoint of the network.
        subspace: The lowest state among the best batch's determinants, if up to date with the training.
        subspace_is_final: False if a stop cut its diagonalisation short, so that a resumed run redoes it.
        refinement: The latest refinement, finished or not.
        shortfalls: The quick PT2 estimates of ever larger and lower states, for the error estimate.
    """

    training: TrainingCheckpoint | None = None
    subspace: State | None = None
    subspace_is_final: bool = False
    refinement: Refinement | None = None
    shortfalls: list[Shortfall] = field(default_factory=list)

    @property
    def history(self) -> History:
        return self.training.history if self.training else History()

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        self.bound = Bound(*status["bound"]) if status.get("bound") else None
        self.shortfalls = [Shortfall(*each) for each in status.get("shortfalls", [])]
        if (checkpoint := store.load_checkpoint("training")) is None:
            return
        self.training = checkpoints.unpack_training(checkpoint, self.hamiltonian.sector)
        subspace = store.salvage("subspace")
        if subspace and subspace.values["iteration"] == self.iteration:
            self.subspace = checkpoints.unpack_state(subspace)
            self.subspace_is_final = subspace.values["final"]
        refinements = [
            checkpoints.unpack_refinement(each)
            for name in store.names("refined/")
            if (each := store.salvage(name))
        ]
        refinements.sort(key=lambda each: each.pt2 is None)
        if refinements:
            best = self.training.spin.choose([each.state for each in refinements])
            self.refinement = next(each for each in refinements if each.state is best)

    def _describe_findings(self) -> dict[str, Any]:
        return {"bound": self.bound, "shortfalls": self.shortfalls}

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

    def find_ground_state(self) -> tuple[State, SpinControl] | None:
        state = self.choose_state()
        return (state, self.training.spin) if state and self.training else None

    def assess(self) -> Assessment:
        """Judge the energy of the best state."""
        state, refinement = self.choose_state(), self.refinement
        if state is None or self.training is None:
            return Assessment()
        is_pure = self.training.spin.is_pure(state)
        pt2 = refinement.pt2 if refinement and refinement.state is state else None
        return assess_energy(state.energy, self.shortfalls, self.bound, is_pure=is_pure, pt2=pt2)

    def _describe_ground_state(self) -> Result:
        training, refinement, final = self.training, self.refinement, self.choose_state()
        if training is None or training.best is None or final is None:
            return self._fill_result(
                n_parameters=training.ansatz.architecture.n_parameters if training else 0
            )
        hamiltonian, notes = replace(self.hamiltonian, sector=training.ansatz.sector), list(self.notes)
        # A correction belongs to its own state, and is never shown beside another's energy.
        corrected = refinement if refinement and refinement.state is final else None
        pt2, extrapolation = (corrected.pt2, corrected.extrapolation) if corrected else (None, None)
        doubt = None
        if refinement and refinement.size and not corrected:
            notes.append("Refinement did not improve on the sampled batch; raise --determinants.")
        if refinement and refinement.pt2 and not corrected:
            notes.append(
                "PT2 is left out: it corrects a diagonalised state, and the spin penalty has left that "
                "worse than the network's own. Raise --samples, or refine with --determinants."
            )
        if extrapolation:
            is_whole = len(final.determinants) == training.ansatz.masks.size
            doubt = doubt_extrapolation(final, training.spin, extrapolation, self.bound, is_trusted=is_whole)
            notes += [doubt] if doubt else []
        shortfall = (
            self.shortfalls[-1] if self.shortfalls and (not pt2 or self.shortfalls[-1].is_exact) else None
        )
        return self._fill_result(
            assessment=self.assess(),
            shortfalls=self.shortfalls,
            **describe_state(hamiltonian, final, pt2, extrapolation, is_doubted=bool(doubt)),
            network_energy=training.best.state.energy,
            subspace_energy=self.subspace.energy if self.subspace else None,
            refined_energy=refinement.state.energy if refinement and refinement.size else None,
            n_parameters=training.ansatz.architecture.n_parameters,
            converged=training.schedule.converged,
            notes=notes + doubt_state(hamiltonian, final, training.spin, self.bound, shortfall),
            network=TrainedNetwork(training.ansatz, training.best.parameters),
        )
