"""From settings or a store to a method's run, and from a run to its workers."""

import logging
import shlex
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.description import Cluster
from anqs_dist.errors import GpuError, GpuMemoryError, InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.select import resolve_search
from anqs_dist.methods.registry import METHODS
from anqs_dist.methods.run import DETERMINANTS_PER_GPU, Execution, Run
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.worker import DETERMINANTS_PER_THREAD
from anqs_dist.solver.settings import Settings, check_settings
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.hamiltonian import RECORD, unpack_hamiltonian
from anqs_dist.storage.store import Store

logger = logging.getLogger(__name__)


def make_run(hamiltonian: Hamiltonian, settings: Settings) -> Run[Any]:
    """Return a new run, or refuse a Hamiltonian that its method cannot take."""
    if settings.list_unused():
        settings = _hand_over(settings, settings.method)
    run = METHODS[settings.method].load_run()(hamiltonian, settings)
    run.prepare()
    return make_run(run.hamiltonian, _hand_over(settings, run.successor)) if run.successor else run


def load_run(store: Store) -> Run[Any]:
    """Read a run, as far as its last good checkpoints."""
    if (packed := store.load(RECORD)) is None:
        raise InputError(f"{store.path} has lost its Hamiltonian")
    status, settings = read_status(store)
    run = METHODS[settings.method].load_run()(unpack_hamiltonian(packed), settings, store)
    run.seconds, run.notes = status.get("seconds", 0.0), status.get("notes", [])
    run.restore(store, status)
    if run.iteration and status.get("iteration") == run.iteration:
        run.stop_reason = status["stop_reason"]
    return run


def read_status(store: Store) -> tuple[dict[str, Any], Settings]:
    """Return a run's last good status, and its settings with every change since the store was made."""
    status = saved.values if (saved := store.salvage("status")) else {}
    return status, check_settings(store.settings | status.get("changes", {}), source=store.path)


def execute_run(run: Run[Any], execution: Execution) -> Run[Any]:
    """Do whatever the settings ask for and the run lacks. Return the run, or its successor."""
    with _advise_resuming(run):
        run.execute(execution)
    if run.successor is None:
        return run
    successor = make_run(run.hamiltonian, _hand_over(run.settings, run.successor))
    successor.require_room(is_remote=execution.coordinator.pool.is_remote, is_gpu=False)
    successor.store, successor.seconds, execution.ending = run.store, run.seconds, "converged"
    if successor.hamiltonian is not run.hamiltonian:
        successor.change_hamiltonian(successor.hamiltonian, execution.coordinator)
    successor.save_status()
    return execute_run(successor, execution)


def open_coordinator(
    run: Run[Any], cluster: Cluster, stop: StopRequest
) -> AbstractContextManager[Coordinator]:
    """Check that a run fits, and put a ``Worker`` on each of the cluster's workers, or in this process."""
    hamiltonian, settings, is_gpu = run.hamiltonian, run.settings, cluster.device == "cuda"
    pairs = resolve_search(hamiltonian, settings.pairs, settings.samples)
    run.require_room(is_remote=cluster.client is not None, is_gpu=is_gpu)
    load = run.estimate_load(settings, hamiltonian.sector.bound_size())
    useful = max(1, load // (DETERMINANTS_PER_GPU if is_gpu else DETERMINANTS_PER_THREAD))
    return start_workers(cluster, hamiltonian, pairs=pairs, should_stop=stop.is_due, useful_threads=useful)


def count_useful_gpus(settings: Settings, hamiltonian: Hamiltonian | None = None) -> int:
    """Estimate how many GPUs a run can keep busy. The Hamiltonian's sector, if known, bounds its size."""
    size = hamiltonian.sector.bound_size() if hamiltonian else None
    return max(1, METHODS[settings.method].load_run().estimate_load(settings, size) // DETERMINANTS_PER_GPU)


def _hand_over(settings: Settings, method: str) -> Settings:
    if unused := settings.model_copy(update={"method": method}).list_unused():
        logger.warning("method=%s has no use for %s.", method, ", ".join(unused))
    return check_settings(settings.hand_to(method))


@contextmanager
def _advise_resuming(run: Run[Any]) -> Iterator[None]:
    """Add to the error of a GPU where the run now stands, and how to go on."""
    try:
        yield
    except (GpuError, GpuMemoryError) as error:
        advice = "The run had no store (--out), so it must start again, on another GPU or with --device cpu"
        if run.store is not None:
            advice = (
                f"The run is stored up to iteration {run.iteration}: go on with `anqs resume "
                f"{shlex.quote(str(run.store.path))}`, if need be on other GPUs or with --device cpu"
            )
        raise type(error)(f"{error}. {advice}") from error
