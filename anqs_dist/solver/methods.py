"""From the name of a method to its record and its stages."""

from collections.abc import Callable

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Progress
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.anqs_run import AnqsRun
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Network
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.vmc_record import VmcRecord
from anqs_dist.solver.vmc_run import VmcRun, adapt_hamiltonian
from anqs_dist.storage.hamiltonian import RECORD, unpack_hamiltonian
from anqs_dist.storage.store import Store
from anqs_dist.validation import validate


def make_record(hamiltonian: Hamiltonian, settings: Settings) -> RunRecord:
    """Return the record of a new run, or refuse a Hamiltonian that the method cannot take."""
    if settings.method == "vmc":
        return VmcRecord(adapt_hamiltonian(hamiltonian), settings)
    return AnqsRecord(hamiltonian, settings)


def load_record(store: Store) -> RunRecord:
    """Read a run, as far as its last good checkpoints."""
    if (packed := store.load(RECORD)) is None:
        raise InputError(f"{store.path} has lost its Hamiltonian")
    status = saved.values if (saved := store.salvage("status")) else {}
    settings = validate(Settings, store.settings | status.get("changes", {}), source=store.path)
    kind = VmcRecord if settings.method == "vmc" else AnqsRecord
    record = kind(unpack_hamiltonian(packed), settings, store)
    record.seconds, record.notes = status.get("seconds", 0.0), status.get("notes", [])
    record.restore(store, status)
    if record.iteration and status.get("iteration") == record.iteration:
        record.stop_reason = status["stop_reason"]
    return record


def execute_run(
    record: RunRecord,
    coordinator: Coordinator,
    stop: StopRequest,
    listener: Callable[[Progress], object] | None,
    *,
    initial: Network | None = None,
    owns_time: bool = True,
    train: bool = True,
) -> None:
    """Do whatever the settings ask for and the record lacks.

    Args:
        initial: The network to start from, wherever it fits.
        owns_time: Whether the time limit is this run's alone, rather than a whole study's.
        train: False only refines.
    """
    if isinstance(record, VmcRecord):
        VmcRun(record, coordinator, stop, listener).execute(initial=initial, owns_time=owns_time)
    elif isinstance(record, AnqsRecord):
        AnqsRun(record, coordinator, stop, listener).execute(initial=initial, train=train)
