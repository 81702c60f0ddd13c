"""Train a network, and time iterations on it."""

import ctypes
import gc
import platform
import re
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.molecule import build_integrals
from anqs_dist.methods.anqs.run import AnqsRun
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.run import Execution, Run
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.run import VmcRun
from anqs_dist.methods.vmc.training import VmcCheckpoint, VmcTraining
from anqs_dist.solver.methods import execute_run, make_run, open_coordinator
from anqs_dist.solver.settings import Settings
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.studies.scaling_result import MEANS
from anqs_dist.studies.settings import Molecule

# A process's peak resident memory over a stretch of its life.


def reset_peak_memory() -> None:
    """Hand back what is free, and start a new peak. Outside Linux the peak stays that of the whole life."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def measure_peak_memory() -> int:
    """Return the peak in bytes."""
    with suppress(OSError):
        if peak := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(peak[1])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


# Train a network, and time iterations on it.


def train_network(molecule: Molecule, settings: Settings, cluster: Cluster, stop: StopRequest) -> Run[Any]:
    """Return a trained run for the timings to start from.

    A new network would not do: it spreads its samples thinly, with far fewer coupled pairs than a run meets.
    """
    run = make_run(Hamiltonian.build(build_integrals(molecule.geometry, molecule.options)), settings)
    with open_coordinator(run, cluster, stop) as coordinator:
        run = execute_run(run, Execution(coordinator, stop, owns_time=False))
    if not run.iteration or stop.is_due():
        raise RunError("stopped in training")
    return run


def _start_again(trained: Run[Any], settings: Settings, iterations: int) -> Training | VmcTraining:
    """Updates are computed but dropped, so the network stays put."""
    settings = settings.model_copy(update={"learning_rate": 0.0, "iterations": iterations})
    if isinstance(trained, VmcRun) and trained.training:
        start = VmcCheckpoint.begin(
            trained.training.network,
            settings.samples,
            Control(threshold=trained.training.state.control.threshold),
        )
        return VmcTraining(start, settings)
    if isinstance(trained, AnqsRun) and (earlier := trained.training):
        return Training(TrainingCheckpoint(earlier.ansatz, earlier.parameters, earlier.spin), settings)
    raise RunError("there is no trained network to time")


def time_iterations(
    trained: Run[Any], settings: Settings, cluster: Cluster, stop: StopRequest, *, warmup: int, repeats: int
) -> Snapshot:
    """Return the history of some iterations that leave the network as it is, and its means.

    Args:
        trained: From ``train_network``.
        settings: Give the batch size.
        cluster: The workers to time.
        stop: Ends the timing with a ``RunError``.
        warmup: The first iterations, which are not timed.
        repeats: The timed ones.
    """
    training = _start_again(trained, settings, warmup + repeats)
    _ask_workers(cluster, reset_peak_memory)
    reset_peak_memory()
    with open_coordinator(type(trained)(trained.hamiltonian, settings), cluster, stop) as coordinator:
        for _ in range(warmup + repeats):
            if stop.is_due():
                raise RunError("stopped in timing")
            training.advance(coordinator)
        own_peak, peaks = measure_peak_memory(), _ask_workers(cluster, measure_peak_memory)

    history = training.history.to_columns()
    history["iteration_seconds"] = np.diff(history["seconds"], prepend=0.0)
    history["critical_path_seconds"] = history["coordinator_cpu_seconds"] + history["worker_cpu_seconds"]
    timed = {name: column[warmup:] for name, column in history.items()}
    if peaks and (timed["workers"] != len(peaks)).any():
        raise RunError("workers came or went while it was timed; run it again, or raise warmup")
    values = {name: float(np.mean(timed[name])) for name in ("iteration_seconds", *MEANS)}
    return Snapshot(
        timed,
        {name: value if name.endswith("seconds") else round(value) for name, value in values.items()}
        | {
            "fastest_seconds": timed["iteration_seconds"].min(),
            "slowest_seconds": timed["iteration_seconds"].max(),
            "network_energy": None if settings.method == "vmc" else timed["energy"].min(),
            "n_qubits": trained.hamiltonian.n_qubits,
            "workers": len(peaks),
            "threads": coordinator.threads,
            "device": cluster.device,
            "coordinator_peak_bytes": own_peak,
            "worker_peak_bytes": max(peaks, default=None),
            "total_peak_bytes": own_peak + sum(peaks),
        },
    )


def _ask_workers(cluster: Cluster, function: Callable[[], Any]) -> list[Any]:
    if cluster.client is None:
        return []
    try:
        addresses = sorted(cluster.addresses) if cluster.addresses else None
        return list(cluster.client.run(function, workers=addresses).values())
    except OSError as error:
        raise RunError(f"a worker was lost ({error})") from error
