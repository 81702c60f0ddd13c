"""Solve a Hamiltonian, and go on with or look at a stored run."""

import logging
import math
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from anqs_dist.cluster.coordination import Where, describe_cluster
from anqs_dist.cluster.description import Cluster
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.interface import Listener
from anqs_dist.methods.registry import METHODS
from anqs_dist.methods.run import Execution, Run
from anqs_dist.solver.methods import execute_run, load_run, make_run, open_coordinator
from anqs_dist.solver.result import Result, make_result
from anqs_dist.solver.settings import check_settings
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.files import check_new_path
from anqs_dist.storage.hamiltonian import RECORD, pack_hamiltonian
from anqs_dist.storage.store import Store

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
    ansatz: object = None,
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
        ansatz: A ``torch.nn.Module`` for ``vmc`` to train, which is then the default method. It takes the
            occupations, shape ``(n, n_qubits)``, and returns the sign of psi and log|psi|, each ``(n,)``.
        **settings: Fields of ``Settings``, such as ``method``, ``samples``, ``iterations`` and ``seed``.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(f"solve takes a Hamiltonian, not {type(hamiltonian).__name__}; see load_hamiltonian")
    settings = settings if ansatz is None else {"method": "vmc"} | settings
    checked, stop = check_settings(settings), StopRequest(time_limit)
    cluster = describe_cluster(client, device, threads, worker_wait, stop.is_due)
    if out is not None:
        check_new_path(Path(out))
    with ExitStack() as stack:
        stack.enter_context(stop.catch_signals())
        run = _give_ansatz(make_run(hamiltonian, checked), ansatz)
        coordinator = stack.enter_context(open_coordinator(run, cluster, stop))
        if out is not None:
            first = {RECORD: pack_hamiltonian(run.hamiltonian)}
            run.store = stack.enter_context(
                Store.create(Path(out), "run", run.settings.model_dump(), records=first)
            )
        run = execute_run(run, Execution(coordinator, stop, callback, initial and initial.network))
    return _conclude(run)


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
    ansatz: object = None,
) -> Result:
    """Go on from a run's last checkpoint, up to ``iterations`` in all or else as last planned.

    A run that ``determinants`` stopped short of its ``accuracy`` goes on without that limit. One that trained
    your own ``ansatz`` needs that module again; its parameters come from the store.
    """
    changes = {} if iterations is None else {"iterations": iterations}
    stop = StopRequest(time_limit)
    cluster = describe_cluster(client, device, threads, worker_wait, stop.is_due)
    return _continue(run, changes, cluster, stop, callback, train=True, ansatz=ansatz)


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


def load_result(run: str | PathLike[str], *, ansatz: object = None) -> Result:
    """Return a stored run's result so far. The run may still be going.

    If it trained your own ``ansatz``, properties that are sampled afresh need that module again.
    """
    with Store.open(Path(run), "run") as store:
        return make_result(_give_ansatz(load_run(store), ansatz))


def _continue(
    path: str | PathLike[str],
    changes: dict[str, Any],
    cluster: Cluster,
    stop: StopRequest,
    callback: Callback,
    *,
    train: bool,
    ansatz: object = None,
) -> Result:
    with Store.open(Path(path), "run", write=True) as store:
        run = _give_ansatz(load_run(store), ansatz)
        planned, own_fields = run.settings, METHODS[run.settings.method].settings.model_fields
        if "iterations" in changes and "iterations" not in own_fields:
            raise InputError(
                f"{path} is a selected CI, which has no iterations to set; use `anqs refine --determinants`"
            )
        if changes.get("iterations", run.iteration) < run.iteration and planned.method != "auto":
            logger.warning("%s has already done %d iterations.", path, run.iteration)
            return _conclude(run)
        has_roots = changes.get("roots", planned.roots) != 1
        if (has_roots or planned.method == "sci") and changes.get("determinants", 0) is None:
            del changes["determinants"]  # A selected CI would take None for its default size.
        changes |= {"accuracy": None} if changes.get("determinants") else {}
        earlier = math.inf if train or has_roots else run.describe().get("refined_energy") or math.inf
        try:
            run.revise(
                check_settings(planned.model_dump(exclude_unset=True) | {"method": planned.method} | changes),
                train=train,
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        with open_coordinator(run, cluster, stop) as coordinator, stop.catch_signals():
            run.save_status()
            run = execute_run(run, Execution(coordinator, stop, callback, train=train))
            result = _conclude(run)
            if not train and stop.reason is None and not has_roots and planned.method == "anqs":
                # Only an unfinished refinement is left for `resume` to do.
                run.settings = planned.model_copy(update={"roots": 1})
                run.save_status()
    if planned.method == "anqs" and earlier < (result.refined_energy or -math.inf) - 1e-9:
        logger.info("%s also holds a better refinement, at %.8f, which `anqs show` gives.", path, earlier)
    return result


def _give_ansatz(run: Run[Any], ansatz: object) -> Run[Any]:
    if ansatz is not None:
        run.take_ansatz(ansatz)
    return run


def _conclude(run: Run[Any]) -> Result:
    result = make_result(run)
    for note in result.notes[len(run.notes) :]:
        logger.warning("%s", note)
    return result
