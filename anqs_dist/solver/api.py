"""Solve a Hamiltonian, and go on with or look at a stored run."""

import logging
import math
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from anqs_dist.cluster.coordination import Where, describe_cluster
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Listener
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.methods import execute_run, load_record, make_record
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.result import Result
from anqs_dist.solver.run import advise_resuming
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator
from anqs_dist.storage.files import check_new_path
from anqs_dist.storage.run import create_run
from anqs_dist.storage.store import Store
from anqs_dist.validation import validate

logger = logging.getLogger(__name__)

Callback: TypeAlias = Listener


def solve(
    hamiltonian: Hamiltonian,
    *,
    client: Where = None,
    device: str = "auto",
    threads: int | None = None,
    out: str | PathLike[str] | None = None,
    time_limit: float | None = None,
    callback: Callback = None,
    initial: Result | None = None,
    worker_wait: float | None = None,
    **settings: Any,
) -> Result:
    """Find the ground state, or with ``roots`` several of the lowest states.

    SIGTERM, SIGHUP and Ctrl-C end the run cleanly, and the result's ``stop_reason`` says so.

    Args:
        hamiltonian: From ``load_hamiltonian`` or one of ``Hamiltonian``'s constructors.
        client: Any ``distributed.Client``, or None for this process.
        device: ``cpu``, ``cuda``, or ``auto`` for a GPU wherever the workers have one.
        threads: The threads of each worker.
        out: A new Zarr store for the run.
        time_limit: Seconds by which to have stopped. ``vmc`` paces its training to use them.
        callback: Called with a ``Progress`` after each step.
        initial: An earlier result whose network to start from, if it is for the same sector and shape.
        worker_wait: Seconds to wait while the client has no worker (300).
        **settings: Fields of ``Settings``, such as ``method``, ``samples``, ``iterations`` and ``seed``.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(f"solve takes a Hamiltonian, not {type(hamiltonian).__name__}; see load_hamiltonian")
    checked, stop = validate(Settings, settings), StopRequest(time_limit)
    cluster = describe_cluster(client, device, threads, worker_wait, stop.is_due)
    if out is not None:
        check_new_path(Path(out))
    with stop.catch_signals():
        record = make_record(hamiltonian, checked, stop, callback)
    hamiltonian = record.hamiltonian
    with ExitStack() as stack:
        coordinator = stack.enter_context(open_coordinator(hamiltonian, record.settings, cluster, stop))
        stack.enter_context(stop.catch_signals())
        stack.enter_context(advise_resuming(record))
        if out is not None:
            record.store = stack.enter_context(
                create_run(Path(out), hamiltonian, record.settings.model_dump())
            )
        execute_run(record, coordinator, stop, callback, initial=initial.network if initial else None)
    return _conclude(record)


def resume(
    run: str | PathLike[str],
    *,
    iterations: int | None = None,
    client: Where = None,
    device: str = "auto",
    threads: int | None = None,
    time_limit: float | None = None,
    callback: Callback = None,
    worker_wait: float | None = None,
) -> Result:
    """Go on from a run's last checkpoint, up to ``iterations`` in all or else as last planned."""
    changes = {} if iterations is None else {"iterations": iterations}
    stop = StopRequest(time_limit)
    cluster = describe_cluster(client, device, threads, worker_wait, stop.is_due)
    return _continue(run, changes, cluster, stop, callback, train=True)


def refine(
    run: str | PathLike[str],
    *,
    determinants: int | None = None,
    pt2: bool = False,
    roots: int | None = None,
    client: Where = None,
    device: str = "auto",
    threads: int | None = None,
    time_limit: float | None = None,
    callback: Callback = None,
    worker_wait: float | None = None,
) -> Result:
    """Improve a stored run's energy in a larger space, correct it, or add excited states to it.

    Args:
        run: The store.
        determinants: The size of the space.
        pt2: Whether to add the second-order correction, and extrapolate.
        roots: How many of the lowest states to find. The run keeps this number until it is given another.
        client: As in ``solve``, and so are ``device``, ``threads``, ``time_limit``, ``callback`` and
            ``worker_wait``.
    """
    if determinants is None and roots is None and not pt2:
        raise InputError("nothing to refine: give --determinants N, --pt2 or --roots N")
    changes: dict[str, Any] = {"pt2": pt2, "determinants": determinants} | (
        {} if roots is None else {"roots": roots}
    )
    stop = StopRequest(time_limit)
    cluster = describe_cluster(client, device, threads, worker_wait, stop.is_due)
    return _continue(run, changes, cluster, stop, callback, train=False)


def load_result(run: str | PathLike[str]) -> Result:
    """Return a stored run's result so far. The run may still be going."""
    with Store.open(Path(run), "run") as store:
        return load_record(store).make_result()


def _continue(
    run: str | PathLike[str],
    changes: dict[str, Any],
    cluster: Cluster,
    stop: StopRequest,
    callback: Callback,
    *,
    train: bool,
) -> Result:
    with Store.open(Path(run), "run", write=True) as store:
        record = load_record(store)
        planned, earlier = record.settings, _find_refined_energy(record)
        has_roots = changes.get("roots", planned.roots) != 1
        if (has_roots or planned.method == "sci") and changes.get("determinants", 0) is None:
            del changes["determinants"]  # A selected CI would take None for its default size.
        record.settings = validate(Settings, planned.model_dump() | changes)
        if changes.get("determinants"):
            record.settings = record.settings.model_copy(update={"accuracy": None})
        if "iterations" in changes and planned.method == "sci":
            raise InputError(
                f"{run} is a selected CI, which has no iterations to set; use `anqs refine --determinants`"
            )
        has_begun = record.iteration > 0
        if record.settings.roots != planned.roots:
            record.restore_spectrum()
        if not train and not has_begun:
            raise InputError(f"{run} has no trained network yet; go on with it by `anqs resume` first")
        if changes.get("iterations", record.iteration) < record.iteration:
            logger.warning("%s has already done %d iterations.", run, record.iteration)
            return _conclude(load_record(store))
        with (
            open_coordinator(record.hamiltonian, record.settings, cluster, stop) as coordinator,
            stop.catch_signals(),
            advise_resuming(record),
        ):
            record.save_status()
            execute_run(record, coordinator, stop, callback, train=train)
            if not train and stop.reason is None and not has_roots:
                # Only an unfinished refinement is left for `resume` to do.
                record.settings = planned.model_copy(update={"roots": 1})
                record.save_status()
    if earlier < _find_refined_energy(record) - 1e-9:
        logger.info("%s also holds a better refinement, at %.8f, which `anqs show` gives.", run, earlier)
    return _conclude(record)


def _find_refined_energy(record: RunRecord) -> float:
    return (
        record.refinement.state.energy if isinstance(record, AnqsRecord) and record.refinement else math.inf
    )


def _conclude(record: RunRecord) -> Result:
    result = record.make_result()
    for note in result.notes[len(record.notes) :]:
        logger.warning("%s", note)
    return result
