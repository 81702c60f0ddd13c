"""``method=auto``: selected CI, unless a short trial of it shows that its error could not be estimated."""

import logging

from anqs_dist.cluster.launch.opening import Cluster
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
_SOLVABLE_SIZE = 2_000_000
# If the first-order wave function's squared norm is below this, more rounds will probably give an estimate.
_PROMISING_WEIGHT = 0.008


def choose_method(hamiltonian: Hamiltonian, settings: Settings, stop: StopRequest, listener: Listener) -> str:
    """Return ``sci`` or ``vmc``. The trial, if one is needed, runs on this process's CPU.

    Args:
        hamiltonian: The problem. A bare qubit operator or a small sector gets ``sci`` without a trial.
        settings: Gives the seed. ``optimize_orbitals`` also implies ``sci``.
        stop: Can cut the trial short, and the answer is then ``sci``.
        listener: Is told when the trial begins.
    """
    sector = hamiltonian.sector
    integrals = hamiltonian.integrals
    if (
        integrals is None
        or settings.optimize_orbitals
        or settings.roots > 1
        # Each Z2 symmetry about halves the space.
        or sector.bound_size() >> len(sector.parity_masks) <= _SOLVABLE_SIZE
    ):
        return "sci"
    if listener:
        listener(Progress("probe"))
    probe = Settings(method="sci", determinants=_PROBE_DETERMINANTS, screening=False, seed=settings.seed)
    record = SciRecord(hamiltonian, probe)
    with open_coordinator(hamiltonian, probe, Cluster(None, "cpu", None), stop) as coordinator:
        SciRun(record, coordinator, stop, None).execute()
    growth = record.growth if record.stop_reason == "converged" else None
    if growth is None or not record.assess(growth).doubt or record.shortfalls[-1].weight < _PROMISING_WEIGHT:
        return "sci"
    logger.info("A short selected CI cannot judge its own error here, so this run uses Monte Carlo.")
    return "vmc"
