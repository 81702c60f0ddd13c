"""``anqs curve``, ``scaling`` and ``plot``."""

import json as json_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from anqs_dist.cli import options as o
from anqs_dist.errors import RunError

if TYPE_CHECKING:
    from anqs_dist.studies.records import StudyResult

Study = Annotated[Path, Argument(metavar="STUDY.toml", help="The study file.")]
Out = Annotated[
    Path | None,
    Option(
        metavar="STORE.zarr",
        help="A new store, or one to complete (the study's name).",
        rich_help_panel="Output",
    ),
]
_TRIAL = "Overriding the study"
Iterations = Annotated[int | None, Option(help="Run exactly so many at each point.", rich_help_panel=_TRIAL)]
Samples = Annotated[
    int | None, Option(help="Distinct determinants in each iteration.", rich_help_panel=_TRIAL)
]
Points = Annotated[int | None, Option(help="Keep only the first so many points.", rich_help_panel=_TRIAL)]
Assignments = Annotated[
    list[str] | None, Option("--set", metavar="NAME=VALUE", help="Any other setting.", rich_help_panel=_TRIAL)
]
Check = Annotated[bool, Option("--check", help="Check the study, list its points, and stop.")]


def curve(
    study: Study,
    iterations: Iterations = None,
    samples: Samples = None,
    points: Points = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    assignments: Assignments = None,
    check: Check = False,
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
    out: Out = None,
    json: o.Json = False,
) -> None:
    """Run a dissociation curve, or any sweep over geometries, seeds and settings."""
    from anqs_dist.stopping import StopRequest

    stop = StopRequest(time_limit)
    from anqs_dist.cluster.launch.opening import choose_cluster, open_cluster
    from anqs_dist.studies.curve_plan import plan_curve

    hardware: dict[str, Any] = {"workers": workers, "cluster": cluster, "scheduler": scheduler}
    hardware |= {"device": device, "threads": threads}
    choose_cluster(**hardware)
    overrides = _gather_overrides(
        assignments, iterations=iterations, samples=samples, method=method, accuracy=accuracy
    )
    plan = plan_curve(study, overrides=overrides, points=points)
    if check:
        _list_points([f"{point}: {point.molecule.geometry}" for point in plan.points], as_json=json)
        return
    from anqs_dist.cli.progress import show_progress
    from anqs_dist.cli.report import print_curve
    from anqs_dist.studies.curve import complete_curve
    from anqs_dist.studies.records import choose_store

    opening = open_cluster(**hardware, should_stop=stop.is_due)
    result = complete_curve(plan, choose_store(study, out), opening, stop, show_progress)
    if not json:
        print_curve(result)
    _conclude(result, as_json=json)


def scaling(
    study: Study,
    iterations: Iterations = None,
    samples: Samples = None,
    points: Points = None,
    assignments: Assignments = None,
    check: Check = False,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    threads: Annotated[
        int | None, Option(help="Threads of each worker (1 if local).", rich_help_panel="Hardware")
    ] = None,
    time_limit: o.TimeLimit = None,
    out: Out = None,
    json: o.Json = False,
) -> None:
    """Measure time per stage, traffic and memory against workers, samples and molecule size."""
    from anqs_dist.cli.report import print_scaling
    from anqs_dist.studies.scaling import run_scaling
    from anqs_dist.studies.scaling_plan import plan_scaling

    overrides = _gather_overrides(assignments, iterations=iterations, samples=samples)
    if check:
        _list_points(
            list(map(str, plan_scaling(study, overrides=overrides, points=points).cases)), as_json=json
        )
        return
    result = run_scaling(
        study,
        out=out,
        cluster=cluster,
        scheduler=scheduler,
        device=device,
        threads=threads,
        time_limit=time_limit,
        points=points,
        **overrides,
    )
    if not json:
        print_scaling(result)
    _conclude(result, as_json=json)


def plot(
    store: Annotated[Path, Argument(metavar="STORE.zarr", help="A run, a curve or a scaling study.")],
    out: Annotated[Path, Option(metavar="FILE", help="A new .png, .svg or .pdf file.")],
) -> None:
    """Draw a run's convergence, a curve or a scaling study."""
    from anqs_dist.studies.plot import plot_store

    plot_store(store, out)
    print(f"Wrote {out}")


def _gather_overrides(assignments: list[str] | None, **given: Any) -> dict[str, Any]:
    from anqs_dist.cli.config import parse_assignment
    from anqs_dist.studies.settings import normalise_names

    overrides: dict[str, Any] = {}
    for assignment in assignments or []:
        name, value = parse_assignment(assignment)
        overrides |= normalise_names({name: value})
    return overrides | {name: value for name, value in given.items() if value is not None}


def _list_points(lines: list[str], *, as_json: bool) -> None:
    print(json_module.dumps({"points": lines}) if as_json else "\n".join(lines))


def _conclude(result: "StudyResult", *, as_json: bool) -> None:
    if as_json:
        print(json_module.dumps(result.to_dict(), allow_nan=False))
    else:
        files = " and ".join(map(str, result.files))
        print(f"{result.count('done')} of {len(result.rows)} points done. Wrote {files}")
    if result.stop_reason:
        cause = "a signal" if result.stop_reason == "signal" else "the time limit"
        typer.echo(f"Stopped by {cause}. The same command goes on with what is missing.", err=True)
    if n_failed := result.count("failed"):
        raise RunError(f"{n_failed} of {len(result.rows)} points failed; {result.files[0]} gives the causes")
