"""Choosing a method: selected CI, unless a short one shows that it would not know its own error."""

import logging

from anqs_dist.cluster.launch import Cluster
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Listener, Progress
from anqs_dist.solver.sci_record import SciRecord
from anqs_dist.solver.sci_run import SciRun
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator

logger = logging.getLogger(__name__)

_PROBE_DETERMINANTS = 40_000
# Selected CI comes to the end of a sector of this size in a few minutes.
_SOLVABLE = 2_000_000
# With a first-order state of less weight than this, more rounds will probably show the error.
_FAR = 0.008


def choose_method(hamiltonian: Hamiltonian, settings: Settings, stop: StopRequest, listener: Listener) -> str:
    """Return ``sci`` or ``vmc``. The probe runs on this process's CPU."""
    sector, integrals = hamiltonian.sector, hamiltonian.integrals
    if (
        integrals is None
        or settings.optimize_orbitals
        or sector.bound_size() >> len(sector.parity_masks) <= _SOLVABLE
    ):
        return "sci"
    if listener:
        listener(Progress("probe"))
    probe = Settings(method="sci", determinants=_PROBE_DETERMINANTS, screening=False, seed=settings.seed)
    record = SciRecord(hamiltonian, probe)
    with open_coordinator(hamiltonian, probe, Cluster(None, "cpu", None), stop) as coordinator:
        SciRun(record, coordinator, stop, None).execute()
    growth = record.growth if record.stop_reason == "converged" else None
    if growth is None or not record.assess(growth).doubt or record.shortfalls[-1].weight < _FAR:
        return "sci"
    logger.info("A short selected CI cannot judge its own error here, so this run uses Monte Carlo.")
    return "vmc"
