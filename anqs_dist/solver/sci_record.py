"""What a run of selected CI has produced so far, and where its store keeps each part."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

from anqs_dist.methods.history import History
from anqs_dist.methods.sci.growth import Growth, Reach
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.refinement import Refinement
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.solver import checkpoints
from anqs_dist.solver.accuracy import Assessment, assess_energy
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Result
from anqs_dist.solver.summary import describe_selected_state
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store

_FLAGS = ("size", "is_settled", "is_complete")


@dataclass
class SciRecord(RunRecord):
    """The last round's state, and what is known of its error.

    Attributes:
        shortfalls: Those of the rounds for which one was needed, in their order.
        pt2, extrapolation: Those of the last round, if asked for.
    """

    growth: Growth | None = None
    shortfalls: list[Shortfall] = field(default_factory=list)
    pt2: Estimate | None = None
    extrapolation: Estimate | None = None

    @property
    def history(self) -> History:
        space = self.spectrum or self.growth
        return space.history if space else History()

    def find_ground_state(self) -> tuple[State, SpinControl] | None:
        return (self.growth.unfold(), self.growth.spin) if self.growth else None

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        if (saved := store.load_checkpoint("growth")) is None:
            return
        values = saved.values
        self.growth = Growth(
            state=checkpoints.unpack_state(saved),
            sector=checkpoints.unpack_sector(values["reference"], self.hamiltonian.sector),
            spin=SpinControl(**values["spin"]),
            history=checkpoints.unpack_history(saved),
            reach=values["reach"] and Reach(*values["reach"]),
            **{name: values[name] for name in _FLAGS},
        )
        self.bound = values["bound"] and Bound(*values["bound"])
        known = (Shortfall(*each) for each in status.get("shortfalls", []))
        self.shortfalls = [each for each in known if each.energy in self.history.to_columns()["energy"]]
        if status.get("round", status.get("iteration")) == self.iteration:
            self.pt2, self.extrapolation = map(checkpoints.unpack_estimate, status["correction"])

    def _describe_findings(self) -> dict[str, Any]:
        findings = {"shortfalls": self.shortfalls, "correction": [self.pt2, self.extrapolation]}
        return findings | {"round": len(self.growth.history) if self.growth else 0}

    def save_growth(self, growth: Growth) -> None:
        """Keep a later round, which outdates the correction and the reason to stop."""
        self.growth, self.pt2, self.extrapolation, self.stop_reason = growth, None, None, None
        if self.store is not None:
            state, history = checkpoints.pack_state(growth.state), checkpoints.pack_history(growth.history)
            values = {name: getattr(growth, name) for name in (*_FLAGS, "reach")}
            values |= {
                "reference": hex(growth.sector.reference),
                "spin": asdict(growth.spin),
                "bound": self.bound,
            }
            snapshot = Snapshot(state.arrays | history.arrays, state.values | history.values | values)
            self.store.save_checkpoint("growth", self.iteration, snapshot)
        self.save_status()

    def save_correction(self, corrected: Refinement) -> None:
        """Keep the PT2 and the extrapolation of the last round, as far as they have come."""
        self.pt2, self.extrapolation = corrected.pt2, corrected.extrapolation
        self.save_status()

    def assess(self, growth: Growth) -> Assessment:
        """Judge the last round's energy."""
        is_pure = growth.spin.is_pure(growth.state)
        return assess_energy(growth.state.energy, self.shortfalls, self.bound, is_pure=is_pure, pt2=self.pt2)

    def _describe_ground_state(self) -> Result:
        if (growth := self.growth) is None or not self.iteration:
            return self._fill_result()
        found = describe_selected_state(
            replace(self.hamiltonian, sector=growth.sector),
            growth.state,
            growth.spin,
            self.pt2,
            self.extrapolation,
            is_trusted=growth.is_complete,
            bound=self.bound,
        )
        found["notes"] = self.notes + found["notes"]
        return self._fill_result(
            assessment=self.assess(growth),
            shortfalls=self.shortfalls,
            converged=self.stop_reason == "converged",
            **found,
        )
