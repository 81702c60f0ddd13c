"""``anqs run``, ``resume`` and ``refine``."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from anqs_dist.cli import options as o
from anqs_dist.errors import InputError

if TYPE_CHECKING:
    from anqs_dist.solver.result import Result

_STARTED = time.monotonic()
_HARDWARE = ("workers", "cluster", "scheduler", "device", "threads")


def run(
    source: o.Input,
    basis: o.Basis = None,
    charge: o.Charge = None,
    multiplicity: o.Multiplicity = None,
    unit: o.Unit = None,
    frozen_core: o.FrozenCore = None,
    active_space: o.ActiveSpace = None,
    orbitals: o.Orbitals = None,
    irrep: o.Irrep = None,
    electrons: o.Electrons = None,
    references: o.References = None,
    cartesian: o.Cartesian = None,
    encoding: o.Encoding = None,
    method: o.Method = None,
    accuracy: o.Accuracy = None,
    optimize_orbitals: o.OptimizeOrbitals = None,
    samples: o.Samples = None,
    iterations: o.Iterations = None,
    seed: o.Seed = None,
    preset: o.Preset = None,
    config: o.Config = None,
    determinants: o.Determinants = None,
    pt2: o.Pt2 = None,
    roots: o.Roots = None,
    pairs: o.Pairs = None,
    dtype: o.Dtype = None,
    width: o.Width = None,
    qudit_size: o.QuditSize = None,
    learning_rate: o.LearningRate = None,
    spin_penalty: o.SpinPenalty = None,
    sr_samples: o.SrSamples = None,
    sr_until: o.SrUntil = None,
    assignments: o.Assignments = None,
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
    dry_run: o.DryRun = False,
    out: o.Out = None,
    checkpoint_every: o.CheckpointEvery = None,
    json: o.Json = False,
) -> None:
    """Find the ground state, or several of the lowest states."""
    given = dict(locals())
    from anqs_dist.cli.config import gather_settings
    from anqs_dist.cluster.launch.opening import render_job_script

    molecule, settings = gather_settings(given, config, assignments or [])
    if dry_run:
        if cluster is None:
            raise InputError("--dry-run prints the job script of a cluster file; give --cluster FILE.yaml")
        typer.echo(render_job_script(cluster))
        return
    _check_hardware(given)
    if out is not None:
        from anqs_dist.storage.files import check_new_path

        check_new_path(out)
    from anqs_dist.inputs import load_hamiltonian
    from anqs_dist.solver.settings import check_settings, wants_local_orbitals

    checked = check_settings(settings)
    auto_orbitals = "canonical" if (checked.method, checked.preset) == ("anqs", "paper") else "auto"
    auto_orbitals = "local" if wants_local_orbitals(molecule, settings) else auto_orbitals
    hamiltonian = load_hamiltonian(source, auto_orbitals=auto_orbitals, **molecule)
    from anqs_dist.solver import api
    from anqs_dist.solver.methods import count_useful_gpus

    gpus = count_useful_gpus(checked, hamiltonian)
    _execute(given, out, gpus, lambda **where: api.solve(hamiltonian, out=out, **where, **settings))


def resume(
    path: o.RunPath,
    iterations: o.Iterations = None,
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
    json: o.Json = False,
) -> None:
    """Go on from the last checkpoint, on any cluster."""
    given = dict(locals())
    gpus = _check_continuation(given, path, {"iterations": iterations})
    from anqs_dist.solver import api

    _execute(given, path, gpus, lambda **where: api.resume(path, iterations=iterations, **where))


def refine(
    path: o.RunPath,
    determinants: o.Determinants = None,
    pt2: o.Pt2 = None,
    roots: o.Roots = None,
    workers: o.Workers = None,
    cluster: o.ClusterFile = None,
    scheduler: o.Scheduler = None,
    device: o.Device = "auto",
    threads: o.Threads = None,
    time_limit: o.TimeLimit = None,
    json: o.Json = False,
) -> None:
    """Improve a finished run's energy in a larger space, correct it, or add excited states."""
    given = dict(locals())
    changes = {"determinants": determinants, "roots": 1 if roots is None else roots}
    gpus = _check_continuation(given, path, changes)
    from anqs_dist.solver import api

    _execute(
        given,
        path,
        gpus,
        lambda **where: api.refine(path, determinants=determinants, pt2=bool(pt2), roots=roots, **where),
    )


def _check_hardware(given: dict[str, Any]) -> None:
    """Refuse bad options before anything slow begins."""
    from anqs_dist.cluster.launch.opening import choose_cluster
    from anqs_dist.stopping import StopRequest

    StopRequest(given["time_limit"])
    choose_cluster(**{name: given[name] for name in _HARDWARE})


def _check_continuation(given: dict[str, Any], path: Path, changes: dict[str, Any]) -> int:
    """Refuse bad options or a bad store, and return how many GPUs the run can keep busy."""
    from anqs_dist.solver.methods import count_useful_gpus, read_status
    from anqs_dist.solver.settings import Settings
    from anqs_dist.storage.store import Store
    from anqs_dist.validation import validate

    validate(Settings, changes)
    _check_hardware(given)
    with Store.open(path, "run", write=True) as store:
        _, stored = read_status(store)
    return count_useful_gpus(stored.model_copy(update={name: each for name, each in changes.items() if each}))


def _execute(given: dict[str, Any], path: Path | None, most_gpus: int, work: Callable[..., "Result"]) -> None:
    """Start the cluster, do the work on it under a progress display, and report."""
    from anqs_dist.cli.progress import show_progress
    from anqs_dist.cli.report import print_result
    from anqs_dist.cluster.launch.opening import open_cluster

    end = _STARTED + (given["time_limit"] or math.inf)
    hardware = {name: given[name] for name in _HARDWARE}
    opening = open_cluster(**hardware, most_gpus=most_gpus, should_stop=lambda: time.monotonic() > end)
    with opening as cluster, show_progress() as callback:
        left = None if end == math.inf else max(1e-3, end - time.monotonic())
        result = work(client=cluster, time_limit=left, callback=callback)
    if result.stop_reason in ("signal", "time_limit"):
        cause = "a signal" if result.stop_reason == "signal" else "the time limit"
        advice = (
            f"`anqs resume {path}` goes on." if path else "Without --out there is no checkpoint to resume."
        )
        typer.echo(f"Stopped by {cause} after {result.iterations} iterations. {advice}", err=True)
    print_result(result, as_json=given["json"])
