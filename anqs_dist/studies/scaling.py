"""Time whatever a scaling study's store lacks."""

import logging
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anqs_dist.cluster.launch.opening import Cluster, choose_cluster, open_cluster
from anqs_dist.errors import InputError, RunError
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.store import Store
from anqs_dist.studies.exports import export_study
from anqs_dist.studies.records import choose_store, open_study, save_failure
from anqs_dist.studies.scaling_plan import Case, ScalingPlan, plan_scaling
from anqs_dist.studies.scaling_result import ScalingResult, load_scaling
from anqs_dist.studies.settings import Molecule, make_key

if TYPE_CHECKING:
    from anqs_dist.methods.run import Run

logger = logging.getLogger(__name__)


def run_scaling(
    study: str | PathLike[str],
    *,
    out: str | PathLike[str] | None = None,
    cluster: Path | None = None,
    scheduler: str | None = None,
    device: str = "auto",
    threads: int | None = None,
    time_limit: float | None = None,
    points: int | None = None,
    **overrides: Any,
) -> ScalingResult:
    """Time the iterations of a network against the number of workers, the batch size and the molecule.

    A *case* is one combination of those. Only the cases that the store lacks are timed. A CSV and a plot are
    written beside the store. A failed case is a row with the status ``failed``, not an exception.

    Args:
        study: The TOML file; docs/studies.md describes its keys.
        out: Its store, new or from an earlier call; by default the file's name with ``.zarr``, in the working
            directory.
        cluster: A cluster file, as in ``open_cluster``. Each case runs on as many of its workers as it needs.
        scheduler: A running Dask cluster, likewise. Without either, each case gets new local workers.
        device: ``cpu``, ``cuda`` or ``auto``.
        threads: The threads of each worker; by default 1 for local ones.
        time_limit: Seconds after which to stop, as on SIGTERM or Ctrl-C.
        points: Keep only the first so many cases.
        **overrides: Options of the molecule and fields of ``Settings`` that replace the file's. ``samples``
            replaces the timed sizes too, and ``iterations`` also caps those that are timed.

    Raises:
        InputError: If the file or an override is wrong. No case has then been run.
    """
    stop, plan = StopRequest(time_limit), plan_scaling(study, overrides=overrides, points=points)
    is_local = cluster is None and scheduler is None
    threads = 1 if is_local and threads is None else threads
    hardware: dict[str, Any] = {
        "cluster": cluster,
        "scheduler": scheduler,
        "device": device,
        "threads": threads,
    }
    most = max(case.workers or 0 for case in plan.cases)
    config = choose_cluster(workers=most if is_local and most else None, **hardware)
    # A timing belongs to its hardware, so another machine or cluster never takes it over. One on
    # workers also belongs to its ``collectives``, so those from before that setting are taken again.
    where = [platform.node(), threads, config and config.model_dump(mode="json", exclude={"workers"})]
    common = [plan.training.model_dump(), plan.warmup, plan.repeats, where]
    cases = {
        "cases/"
        + make_key(case.name, case.molecule.describe(), case.settings.samples, case.workers, common): case
        for case in plan.cases
    }
    described = [
        {"molecule": case.name, "samples": case.settings.samples, "workers": case.workers, "record": name}
        for name, case in cases.items()
    ]
    summary = {"title": plan.title, "is_weak": plan.is_weak, "cases": described}
    with open_study(choose_store(study, out), "scaling", summary) as store, ExitStack() as stack:
        if missing := {name: case for name, case in cases.items() if store.salvage(name) is None}:
            given = (
                None if is_local else stack.enter_context(open_cluster(**hardware, should_stop=stop.is_due))
            )
            stack.enter_context(stop.catch_signals())
            _time_cases(missing, plan, store, _Hardware(given, hardware, stop))
        result = load_scaling(store.path)
        from anqs_dist.studies.plot_scaling import draw_scaling

        return export_study(store, result, draw_scaling, stop.reason)


@dataclass(frozen=True)
class _Hardware:
    """The cluster that was given, or else the options for local ones."""

    given: Cluster | None
    options: dict[str, Any]
    stop: StopRequest

    @contextmanager
    def open(self, workers: int | None) -> Iterator[Cluster]:
        if self.given is None or self.given.client is None:
            with open_cluster(workers=workers, **self.options) as cluster:
                yield cluster
            return
        from anqs_dist.cluster.launch.waiting import wait_for_workers

        addresses = sorted(wait_for_workers(self.given, workers or 1, self.stop.is_due))
        if self.stop.is_due():
            raise RunError("stopped while waiting for workers")
        yield replace(self.given, addresses=frozenset(addresses[:workers]))


def _time_cases(cases: dict[str, Case], plan: ScalingPlan, store: Store, hardware: _Hardware) -> None:
    from anqs_dist.studies.timing import time_iterations, train_network

    stop = hardware.stop
    trained: dict[Molecule, Run[Any]] = {}
    for name, case in cases.items():
        if stop.is_due():
            return
        try:
            with hardware.open(case.workers) as cluster:
                if case.molecule not in trained:
                    trained.clear()
                    logger.info("Training on %s for %d iterations.", case.name, plan.training.iterations)
                    trained[case.molecule] = train_network(case.molecule, plan.training, cluster, stop)
                timing = time_iterations(
                    trained[case.molecule],
                    case.settings,
                    cluster,
                    stop,
                    warmup=plan.warmup,
                    repeats=plan.repeats,
                )
        except (InputError, RunError, MemoryError) as error:
            if not stop.is_due():
                logger.warning("%s failed: %s", case, str(error) or "out of memory")
                save_failure(store, name, str(error) or "out of memory")
            continue
        store.save(name, timing)
        logger.info("%s: %.1f ms an iteration.", case, 1e3 * timing.values["iteration_seconds"])
