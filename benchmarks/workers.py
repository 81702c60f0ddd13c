"""The critical path of an iteration on C2/cc-pVDZ, against the number of worker processes.

The critical path is the coordinator's CPU time plus the slowest worker's, so few cores can measure many
workers. They take turns with a single worker, so that a machine whose speed drifts treats both alike.
"""

import argparse
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import trained
from molecules import describe_hardware

import anqs_dist as anqs
from anqs_dist.cluster.launch import Cluster
from anqs_dist.methods.anqs.training import Training, TrainingCheckpoint
from anqs_dist.methods.state import SpinControl
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator

WARMUP = 5


def compare(result: anqs.Result, cluster: Cluster, workers: int, samples: int, turns: int) -> None:
    # At a rate of zero every update is computed and dropped.
    settings = anqs.Settings(samples=samples).model_copy(update={"learning_rate": 0.0})
    start = TrainingCheckpoint(*result.network, SpinControl(settings.spin_penalty, 0.0))
    first, *others = cluster.client.nthreads()
    trainings = [Training(start, settings) for _ in range(2)]
    with ExitStack() as stack:
        parts = [replace(cluster, addresses=frozenset(own)) for own in ([first], others[:workers])]
        coordinators = [
            stack.enter_context(open_coordinator(result.hamiltonian, settings, part, StopRequest()))
            for part in parts
        ]
        for _ in range(WARMUP + turns):
            for training, coordinator in zip(trainings, coordinators, strict=True):
                training.advance(coordinator)
    one, many = (
        {name: column[WARMUP:] for name, column in each.history.to_columns().items()} for each in trainings
    )
    if set(many["workers"]) != {workers} or np.abs(one["energy"] - many["energy"]).max() > 1e-5:
        raise SystemExit(f"the run on {workers} workers lost one, or found other energies")
    single, shared = (each["coordinator_cpu_seconds"] + each["worker_cpu_seconds"] for each in (one, many))
    low, high = np.percentile(single / shared, [25, 75])
    print(
        f"| {workers} | {1e3 * many['coordinator_cpu_seconds'].mean():.0f} "
        f"| {1e3 * many['worker_cpu_seconds'].mean():.0f} | {1e3 * single.mean():.0f} "
        f"| {single.mean() / shared.mean():.2f} ({low:.2f} to {high:.2f}) "
        f"| {many['bytes_moved'].mean() / 1e6:.3f} + {many['checkpoint_bytes'].mean() / 1e6:.2f} "
        f"| {many['bytes_exchanged'].mean() / 1e6:.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, help="where to keep the trained network")
    parser.add_argument("--workers", type=int, nargs="+", default=[2, 4, 8, 16, 32])
    parser.add_argument("--samples", type=int, default=300_000)
    parser.add_argument("--turns", type=int, default=12)
    options = parser.parse_args()
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as scratch:
        result = trained.train("C2", options.directory or Path(scratch))
    print(
        "| workers | coordinator, ms | slowest worker, ms | critical path of one, ms | speed-up (quartiles) "
        "| MB through the coordinator + checkpoints | MB from the busiest worker |"
    )
    for workers in options.workers:
        with anqs.open_cluster(workers=workers + 1, device="cpu", threads=1) as cluster:
            compare(result, cluster, workers, options.samples, options.turns)


if __name__ == "__main__":
    main()
