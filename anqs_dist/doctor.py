"""``anqs doctor``: check and time the kernels on each worker, and the collectives between the workers."""

import os
import platform
import sys
from contextlib import suppress
from functools import partial
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.selfcheck import Check, check_kernels, run_check
from anqs_dist.methods.run import Execution
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.solver.methods import execute_run, make_run, open_coordinator
from anqs_dist.solver.result import make_result
from anqs_dist.solver.settings import Settings
from anqs_dist.stopping import StopRequest

# Check and time the collectives between the workers, for ``anqs doctor``.

# The float64 numbers in a large message: 8 MB, as in the gradient of a wide network.
_LARGE = 10**6


def check_collectives(worker: Worker) -> list[Check]:
    """Return this worker's view of a small sum, which shows the latency, and of two large transfers."""
    group, device = worker.group, worker.device
    ranks, checks = np.arange(group.size), []
    for name, length in (("all-reduce of 64 bytes", 8), ("all-reduce of 8 MB", _LARGE)):
        numbers = np.arange(length, dtype=np.float64)
        add = partial(group.add, device.xp.asarray(numbers + group.rank))
        checks.append(run_check(name, add, group.size * numbers + ranks.sum(), calls=3))

    # Uneven pieces, each filled with a number that names its sender and its receiver.
    sent, received = (_LARGE // group.size + each for each in (ranks, np.full(group.size, group.rank)))
    outgoing = device.xp.asarray(np.repeat(group.rank * group.size + ranks, sent))

    def exchange() -> np.ndarray:
        return device.to_host(group.exchange(outgoing, sent.tolist(), received.tolist()))

    expected = np.repeat(ranks * group.size + group.rank, received)
    return [*checks, run_check("all-to-all of 8 MB", exchange, expected, calls=3)]


# The checks of ``anqs doctor``. They reach the workers by the same route that a run takes.

# A chain with uneven bonds, so that no symmetry leaves a choice between determinants to rounding errors.
_MOLECULE = "; ".join(f"H 0 0 {position}" for position in (0, 0.9, 2.1, 3.1, 4.4, 5.2))
# The settings of each short run, and how near the CPU's it must come. The network's default is float32.
_RUNS: dict[str, tuple[dict[str, Any], float]] = {
    "anqs": ({"samples": 100, "iterations": 4, "width": 8, "screening": False}, 1e-3),
    "sci": ({"determinants": 150, "pt2": True, "screening": False}, 1e-6),
    "vmc": ({"samples": 16, "iterations": 2, "width": 8, "dtype": "float64"}, 1e-6),
}
_PACKAGES = ("anqs-dist", "numpy", "scipy", "numba", "torch", "pyscf", "zarr", "distributed", "dask-cuda")
_VARIABLES = ("CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS", "NCCL_", "GLOO_", "NUMBA_", "CUPY_")


class _Trial(NamedTuple):
    """A short run, and the figures that it gave on the coordinator's CPU."""

    hamiltonian: Hamiltonian
    settings: Settings
    expected: np.ndarray
    tolerance: float


def examine_cluster(cluster: Cluster) -> tuple[list[dict[str, Any]], list[Check]]:
    """Return each worker's report, and the checks that several workers make together."""
    trials = [_make_trial(method) for method in _RUNS]
    with start_workers(cluster) as coordinator:
        reports = coordinator.run(bind(_examine, cluster.device, trials))
        if len(reports) == 1:
            return reports, []
        views = coordinator.run(bind(check_collectives))
    # A collective is as good as its worst worker, and as fast as its slowest.
    worst = [
        max(checks, key=lambda check: (not check["passed"], check["seconds"] or 0))
        for checks in zip(*views, strict=True)
    ]
    return reports, worst + [_check_trial(trial, cluster) for trial in trials]


def describe_process() -> dict[str, Any]:
    """Return this process's host, platform, versions, and the variables that steer its libraries."""
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    if cupy := sys.modules.get("cupy"):
        versions["cupy"] = cupy.__version__
    variables = {name: value for name, value in sorted(os.environ.items()) if name.startswith(_VARIABLES)}
    return {
        "host": platform.node(),
        "platform": platform.platform(),
        "versions": versions,
        "environment": variables,
    }


def _examine(worker: Worker, device: str, trials: list[_Trial]) -> dict[str, Any]:
    checks = check_kernels(device) + [_check_trial(trial, Cluster(None, device, 1)) for trial in trials]
    return describe_process() | {"device": worker.device.describe(), "checks": checks}


def _make_trial(method: str) -> _Trial:
    from anqs_dist.inputs import load_hamiltonian

    options, tolerance = _RUNS[method]
    orbitals = "local" if method == "vmc" else "canonical"
    hamiltonian = load_hamiltonian(_MOLECULE, unit="angstrom", orbitals=orbitals, references="fci")
    settings = Settings.model_validate({"method": method, **options})
    expected = _measure_run(hamiltonian, settings, Cluster(None, "cpu", 1))
    # With no other device to compare, PySCF's full CI still judges the variational energies.
    if method != "vmc" and not -1e-8 < (excess := expected[0] - hamiltonian.reference_energies["fci"]) < 0.05:
        raise RunError(f"on this process's CPU, method={method} is {excess:.3g} Ha off the exact energy")
    return _Trial(hamiltonian, settings, expected, tolerance)


def _check_trial(trial: _Trial, cluster: Cluster) -> Check:
    compute = partial(_measure_run, trial.hamiltonian, trial.settings, cluster)
    name = f"a run by {trial.settings.method}"
    return run_check(name, compute, trial.expected, tolerance=trial.tolerance, calls=1)


def _measure_run(hamiltonian: Hamiltonian, settings: Settings, cluster: Cluster) -> np.ndarray:
    """Return a run's energy, its PT2, the energy of each step and, for selected CI, its density matrix."""
    run, stop = make_run(hamiltonian, settings), StopRequest()
    with open_coordinator(run, cluster, stop) as coordinator:
        result = make_result(execute_run(run, Execution(coordinator, stop)))
    figures = [result.energy, result.pt2_correction or 0.0, *result.history["energy"]]
    if settings.method == "sci":
        figures += result.make_rdm12(client=cluster)[1].ravel().tolist()
    return np.array(figures)
