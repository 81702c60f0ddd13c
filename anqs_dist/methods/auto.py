"""``method=auto``: selected CI, unless a short trial of it shows that its error could not be estimated."""

import logging
from dataclasses import replace
from typing import Any

from anqs_dist.errors import InputError
from anqs_dist.methods.accuracy import ErrorEstimate
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.registry import AutoSettings
from anqs_dist.methods.run import Execution, Run, Stage
from anqs_dist.methods.sci.run import SciRun
from anqs_dist.methods.sci.settings import SciSettings
from anqs_dist.parallel.pool import StoppedError
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)

_PROBE_DETERMINANTS = 40_000
# Selected CI comes to the end of a sector of this size in a few minutes.
_SOLVABLE_SIZE = 2_000_000
# If the first-order wave function's squared norm is below this, more rounds will probably give an estimate.
_PROMISING_WEIGHT = 0.008


class _Probe(SciRun):
    """The trial, in the sector of the lowest determinant. Its checkpoints go into the store of its owner."""

    def __init__(self, owner: "AutoRun") -> None:
        settings = SciSettings(determinants=_PROBE_DETERMINANTS, screening=False, seed=owner.settings.seed)
        super().__init__(owner.hamiltonian, settings, owner.store)
        self.save_status = owner.save_status  # type: ignore[method-assign]

    def _name_series(self, n_roots: int) -> str:
        return "probe"


class AutoRun(Run[AutoSettings]):
    """Hands over to ``sci`` or ``vmc``. A run that is stopped before that shows the trial's state."""

    _probe: _Probe | None = None

    def prepare(self) -> None:
        sector, settings = self.hamiltonian.sector, self.settings
        # Each Z2 symmetry about halves the space.
        is_solvable = sector.bound_size() >> len(sector.parity_masks) <= _SOLVABLE_SIZE
        if (
            is_solvable
            or self.hamiltonian.integrals is None
            or settings.optimize_orbitals
            or settings.roots > 1
        ):
            self.successor = "sci"

    def list_stages(self, execution: Execution) -> list[Stage]:
        return [Stage(self._choose_method, is_interruptible=False)]

    def restore(self, store: Store, status: dict[str, Any]) -> None:
        self._probe = _Probe(self)
        self._probe.restore(store, status)
        given = {name: getattr(self.settings, name) for name in status.get("given", ())}
        self.settings = type(self.settings).model_validate(given) if given else self.settings

    def describe_status(self) -> dict[str, Any]:
        """A setting that was given is handed on even if it equals the default of another method."""
        return {"given": sorted(self.settings.model_fields_set)}

    def revise(self, settings: AutoSettings, *, train: bool) -> None:
        if not train:
            raise InputError("its method is still being chosen; go on with it by `anqs resume` first")
        super().revise(settings, train=train)

    @classmethod
    def estimate_load(cls, settings: AutoSettings, sector_size: int | None) -> int:
        return SciRun.estimate_load(settings, sector_size)

    @property
    def history(self) -> History:
        return self._probe.history if self._probe else History()

    def describe(self) -> dict[str, Any]:
        if not (found := self._probe.describe() if self._probe else {}):
            return {}
        reason = "the run stopped in the trial that chooses its method; `anqs resume` goes on."
        return (
            found | ErrorEstimate.decline(reason).describe(self.settings.accuracy, []) | {"converged": False}
        )

    def _choose_method(self, execution: Execution) -> None:
        execution.report(Progress("probe"))
        probe = self._probe = self._probe or _Probe(self)
        probe.execute(replace(execution, listener=None))
        if execution.stop.reason or probe.spectrum is None:
            raise StoppedError("stopped in the trial")
        is_estimated = probe.spectrum.estimate_errors()[0].best_estimate is not None
        is_promising = probe.spectrum.list_roots()[0].root.estimates[-1].weight < _PROMISING_WEIGHT
        self.successor, execution.ending = "sci" if is_estimated or is_promising else "vmc", None
        if self.successor == "vmc":
            logger.info("A short selected CI cannot judge its own error here, so this run uses Monte Carlo.")
