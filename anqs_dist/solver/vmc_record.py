"""What a Monte Carlo run has produced so far, and where its store keeps each part."""

from dataclasses import asdict, dataclass, fields
from typing import Any

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.ansatz.interface import count_parameters
from anqs_dist.methods.history import History
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.methods.vmc.learner import LearnerState
from anqs_dist.methods.vmc.training import VmcCheckpoint
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.solver.accuracy import Assessment
from anqs_dist.solver.checkpoints import pack_history, pick_arrays, unpack_history
from anqs_dist.solver.notes import doubt_estimate
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Result
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store

_NO_ESTIMATE = (
    "The error cannot be estimated: the error bar is statistical, and leaves out what the network lacks. "
    "Compare runs of different lengths, or try --method sci."
)
_STATE_ARRAYS = ("parameters", "fallback", "chains", "amplitudes", "waits")
_ESTIMATE_ARRAYS = ("rdm1s", "spin_correlations")


@dataclass
class VmcRecord(RunRecord):
    """A Monte Carlo run's record.

    Attributes:
        training: The last checkpoint.
        estimate: That of its network, if one has been made.
        estimate_is_final: False if a stop cut the estimate short, so that a resumed run makes it again.
    """

    training: VmcCheckpoint | None = None
    estimate: VmcEstimate | None = None
    estimate_is_final: bool = False

    @property
    def integrals(self) -> Integrals:
        """The Hamiltonian's, which a run of this method always has."""
        if self.hamiltonian.integrals is None:
            raise TypeError("Monte Carlo needs integrals")
        return self.hamiltonian.integrals

    @property
    def history(self) -> History:
        return self.training.history if self.training else History()

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        if (saved := store.load_checkpoint("training")) is None:
            return
        arrays = {name: saved.arrays[name] for name in _STATE_ARRAYS}
        values = saved.values
        state = LearnerState(
            optimizer=pick_arrays(saved, "optimizer."), control=Control(**values["control"]), **arrays
        )
        ansatz = BackflowAnsatz(**values["architecture"])
        self.training = VmcCheckpoint(
            ansatz, saved.arrays["fillings"], state, values["progress"], unpack_history(saved)
        )
        if (saved := store.salvage("estimate")) and saved.values["iteration"] == self.iteration:
            found: dict[str, Any] = {**saved.values, **saved.arrays}
            self.estimate = VmcEstimate(**{each.name: found[each.name] for each in fields(VmcEstimate)})
            self.estimate_is_final = found["final"]

    def save_training(self, training: VmcCheckpoint) -> None:
        """Keep a later checkpoint, which outdates the estimate and the reason to stop."""
        self.training = training
        self.estimate = None
        self.estimate_is_final = False
        self.stop_reason = None
        if self.store is not None:
            state = training.state
            history = pack_history(training.history)
            arrays = {name: getattr(state, name) for name in _STATE_ARRAYS} | history.arrays
            arrays["fillings"] = training.fillings
            arrays |= {f"optimizer.{name}": array for name, array in state.optimizer.items()}
            values = {
                "architecture": asdict(training.ansatz),
                "control": asdict(state.control),
                "progress": training.progress,
            }
            self.store.save_checkpoint("training", self.iteration, Snapshot(arrays, values | history.values))
        self.save_status()

    def save_estimate(self, estimate: VmcEstimate, *, final: bool) -> None:
        """Keep the estimate of the last checkpoint's network."""
        self.estimate = estimate
        self.estimate_is_final = final
        if self.store is not None:
            values: dict[str, Any] = asdict(estimate) | {"iteration": self.iteration, "final": final}
            self.store.save(
                "estimate", Snapshot({name: values.pop(name) for name in _ESTIMATE_ARRAYS}, values)
            )

    def _describe_ground_state(self) -> Result:
        training = self.training
        estimate = self.estimate
        integrals = self.integrals
        found: dict[str, Any] = {}
        if training:
            found = {"n_parameters": count_parameters(training.ansatz.shapes), "network": training.network}
        if training and estimate:
            found |= {
                "energy": estimate.energy,
                "energy_error": estimate.energy_error,
                "s_squared": estimate.s_squared,
                "s_squared_error": estimate.s_squared_error,
                "irrep": None if integrals.irrep is None else self.hamiltonian.irrep,
                "notes": self.notes + doubt_estimate(integrals, estimate, training.state.control),
                "sampled": estimate,
                "assessment": Assessment(doubt=_NO_ESTIMATE),
            }
        return self._fill_result(**found)
