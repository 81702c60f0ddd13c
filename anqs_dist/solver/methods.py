"""From the name of a method to its record and its stages."""

import logging
import time

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Listener
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.anqs_run import AnqsRun
from anqs_dist.solver.orbital_optimisation import optimize_orbitals
from anqs_dist.solver.probe import choose_method
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Network
from anqs_dist.solver.roots_run import RootsRun
from anqs_dist.solver.sci_record import SciRecord
from anqs_dist.solver.sci_run import SciRun
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.status import read_status
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.vmc_record import VmcRecord
from anqs_dist.solver.vmc_run import VmcRun, adapt_hamiltonian
from anqs_dist.storage.hamiltonian import RECORD, unpack_hamiltonian
from anqs_dist.storage.store import Store
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)

_RECORDS: dict[str, type[AnqsRecord | SciRecord | VmcRecord]] = {
    "anqs": AnqsRecord,
    "sci": SciRecord,
    "vmc": VmcRecord,
}


def make_record(
    hamiltonian: Hamiltonian, settings: Settings, stop: StopRequest | None = None, listener: Listener = None
) -> RunRecord:
    """Settle a new run's method and orbitals, or refuse a Hamiltonian that the method cannot take."""
    began, stop = time.monotonic(), stop or StopRequest()
    if settings.method in ("sci", "auto"):
        method = choose_method(hamiltonian, settings, stop, listener) if settings.method == "auto" else "sci"
        if unused := settings.model_copy(update={"method": method}).list_unused():
            logger.warning("method=%s has no use for %s.", method, ", ".join(unused))
        settings = validate(Settings, settings.hand_to(method))
    if settings.method == "vmc":
        hamiltonian = adapt_hamiltonian(hamiltonian)
    elif settings.optimize_orbitals:
        hamiltonian = optimize_orbitals(hamiltonian, settings, stop, listener)
    return _RECORDS[settings.method](hamiltonian, settings, seconds=time.monotonic() - began)


def load_record(store: Store) -> RunRecord:
    """Read a run, as far as its last good checkpoints."""
    if (packed := store.load(RECORD)) is None:
        raise InputError(f"{store.path} has lost its Hamiltonian")
    status, settings = read_status(store)
    record = _RECORDS[settings.method](unpack_hamiltonian(packed), settings, store)
    record.seconds, record.notes = status.get("seconds", 0.0), status.get("notes", [])
    record.restore(store, status)
    record.restore_spectrum()
    if record.iteration and status.get("iteration") == record.iteration:
        record.stop_reason = status["stop_reason"]
    return record


def execute_run(
    record: RunRecord,
    coordinator: Coordinator,
    stop: StopRequest,
    listener: Listener,
    *,
    initial: Network | None = None,
    owns_time: bool = True,
    train: bool = True,
) -> None:
    """Do whatever the settings ask for and the record lacks.

    Args:
        record: The run so far, which is brought up to date.
        coordinator: Of the workers.
        stop: The time limit and the signals.
        listener: Is told the progress.
        initial: The network to start from, wherever it fits.
        owns_time: Whether the time limit is this run's alone, rather than a whole study's.
        train: False only refines.
    """
    if isinstance(record, VmcRecord):
        VmcRun(record, coordinator, stop, listener).execute(initial=initial, owns_time=owns_time)
    elif isinstance(record, SciRecord) and record.settings.roots == 1:
        SciRun(record, coordinator, stop, listener).execute()
    elif isinstance(record, AnqsRecord):
        AnqsRun(record, coordinator, stop, listener).execute(initial=initial, train=train)
    is_stopped = isinstance(record, AnqsRecord) and stop.reason is not None
    if record.settings.roots > 1 and not is_stopped:
        RootsRun(record, coordinator, stop, listener).execute()
