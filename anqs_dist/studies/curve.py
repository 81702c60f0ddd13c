"""Run whatever a curve's store lacks."""

import logging
import time
from collections.abc import Generator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from anqs_dist.cluster.coordination import describe_cluster
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import RunError
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.files import remove_directory
from anqs_dist.storage.store import Store
from anqs_dist.studies.curve_plan import CurvePlan, plan_curve
from anqs_dist.studies.curve_result import CurveResult, load_curve
from anqs_dist.studies.curve_rows import label_values
from anqs_dist.studies.exports import export_study
from anqs_dist.studies.guides import make_guides, obeys_guide
from anqs_dist.studies.jobs import Job, Outcome, Runner, Watch
from anqs_dist.studies.records import choose_store, open_study, save_failure

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger(__name__)

_RESTART_SECONDS = 30


def run_curve(
    study: str | PathLike[str],
    *,
    out: str | PathLike[str] | None = None,
    client: "Client | Cluster | None" = None,
    device: str = "auto",
    threads: int | None = None,
    time_limit: float | None = None,
    points: int | None = None,
    **overrides: Any,
) -> CurveResult:
    """Run a dissociation curve, or any sweep over geometries, settings and seeds.

    Only the points that the store lacks are run, so calling it again goes on after a stop. A CSV and a plot
    are written beside the store. A failed point is a row with the status ``failed``, not an exception.

    Args:
        study: The TOML file; docs/studies.md describes its keys.
        out: Its store, new or from an earlier call; by default the file's name with ``.zarr``, in the working
            directory.
        client: Any ``distributed.Client``, a cluster from ``open_cluster``, or None for this process.
        device: ``cpu``, ``cuda`` or ``auto``.
        threads: The threads of each worker.
        time_limit: Seconds after which to stop, as on SIGTERM or Ctrl-C.
        points: Keep only the first so many points.
        **overrides: Options of the molecule and fields of ``Settings`` that replace the file's, swept or not.

    Raises:
        InputError: If the file or an override is wrong. No point has then been run.
        RunError: If the cluster is lost, or a file cannot be written. Finished points are kept.
    """
    stop, plan = StopRequest(time_limit), plan_curve(study, overrides=overrides, points=points)
    cluster = nullcontext(describe_cluster(client, device, threads, None, stop.is_due))
    return complete_curve(plan, choose_store(study, out), cluster, stop)


def complete_curve(
    plan: CurvePlan,
    out: Path,
    cluster: AbstractContextManager[Cluster],
    stop: StopRequest,
    watch: Watch = nullcontext,
) -> CurveResult:
    """Do as ``run_curve`` for a study that has been read.

    Args:
        plan: Its points.
        out: Its store.
        cluster: Entered only if a point is missing.
        stop: The time limit and the signals.
        watch: Gives a callback for the progress of each point that runs on all workers.
    """
    described = {
        "title": plan.title,
        "angles": plan.angles,
        "points": [each.describe() for each in plan.points],
    }
    with open_study(out, "curve", described) as store:
        with stop.catch_signals():
            for path in plan.paths:
                make_guides(path, store, stop)
        jobs = [] if plan.paths and stop.is_due() else _list_missing(plan, store)
        try:
            if jobs:
                with cluster as opened, stop.catch_signals():
                    _run_jobs(jobs, plan, store, Runner(opened, stop, watch))
        except RunError:
            if not stop.is_due():
                _export(store, stop)
                raise
        return _export(store, stop)


def _list_missing(plan: CurvePlan, store: Store) -> list[Job]:
    jobs: dict[str, Job] = {}
    for point in plan.points:
        label = f"References at {label_values(point.coordinates) or 'the geometry'}"
        references = Job(point.references_record, label, point.molecule, guide_record=point.guide)
        jobs.setdefault(references.record, references)
        run = replace(references, record=point.record, label=f"Point {point}", settings=point.settings)
        jobs.setdefault(run.record, replace(run, after=point.after))
    _drop_strays(plan, store)
    missing = {name: job for name, job in jobs.items() if store.salvage(name) is None}
    if n_done := sum(point.record not in missing for point in plan.points):
        logger.info("%d of %d points are already in %s.", n_done, len(plan.points), store.path)
    return list(missing.values())


def _drop_strays(plan: CurvePlan, store: Store) -> None:
    """Remove the results that were found with other active orbitals than the curve now has."""
    obeys: dict[str, bool] = {}
    for point in plan.points:
        if point.guide is None or (guide := store.salvage(point.guide)) is None:
            continue
        run, references = store.salvage(point.record), store.salvage(point.references_record)
        if run:
            obeys[point.record] = obeys_guide(run.arrays["orbitals"], guide)
        if references and "orbitals" in references.arrays:
            obeys[point.references_record] = obeys_guide(references.arrays["orbitals"], guide)
        elif references:  # Those that kept no orbitals share them with their runs.
            obeys[point.references_record] = obeys.get(point.references_record) or obeys.get(
                point.record, False
            )
    if strays := [name for name, is_right in obeys.items() if not is_right]:
        logger.warning(
            "%d stored results have other active orbitals than the curve, and are redone.", len(strays)
        )
    for name in strays:
        remove_directory(store.path / name)


def _run_jobs(jobs: list[Job], plan: CurvePlan, store: Store, runner: Runner) -> None:
    client, n_left = runner.cluster.client, sum(job.settings is not None for job in jobs)
    if (
        client is None
        or plan.mode == "sharded"
        or (plan.mode == "auto" and 1 in (n_left, len(client.nthreads())))
    ):
        outcomes = _run_in_turn(jobs, store, runner)
    else:
        from anqs_dist.studies.side_by_side import run_side_by_side

        outcomes = run_side_by_side(jobs, runner.cluster, runner.stop, partial(_add_records, store))
    with closing(outcomes):
        for job, outcome in outcomes:
            n_left -= job.settings is not None
            if outcome.snapshot is None:
                logger.warning("%s failed: %s", job.label, outcome.failure)
                save_failure(store, job.record, outcome.failure)
                continue
            store.save(job.record, outcome.snapshot)
            if job.settings is not None:
                remove_directory(_locate_checkpoints(store, job))
                logger.info("%s: %.8f Ha; %d to go.", job.label, outcome.snapshot.values["energy"], n_left)


def _run_in_turn(jobs: list[Job], store: Store, runner: Runner) -> Generator[tuple[Job, Outcome], None, None]:
    for job in jobs:
        if runner.stop.is_due():
            return
        if (
            outcome := runner.run(_add_records(store, job), checkpoints=_locate_checkpoints(store, job))
        ) is None:
            return
        if outcome.failure and _is_deserted(runner.cluster):
            raise RunError(outcome.failure)  # Every other point would wait for workers, and fail alike.
        yield job, outcome


def _is_deserted(cluster: Cluster) -> bool:
    """Tell a cluster that is gone from one whose workers are restarting."""
    end = time.monotonic() + min(cluster.worker_wait, _RESTART_SECONDS)
    while cluster.client is not None and not (
        cluster.client.status == "running" and cluster.client.nthreads()
    ):
        if time.monotonic() > end:
            return True
        time.sleep(0.2)
    return False


def _add_records(store: Store, job: Job) -> Job:
    start, guide = (store.salvage(name) if name else None for name in (job.after, job.guide_record))
    return replace(job, start=start, guide=guide)


def _locate_checkpoints(store: Store, job: Job) -> Path:
    return store.path / f"running-{job.record.rpartition('/')[2]}"


def _export(store: Store, stop: StopRequest) -> CurveResult:
    from anqs_dist.studies.plot_curve import draw_curve

    return export_study(store, load_curve(store.path), draw_curve, stop.reason)
