"""Two one-thread workers against one, at 100,000 samples.

They take turns iteration by iteration, so that a machine whose speed drifts treats both alike.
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
from anqs_dist.methods.anqs.training import Training
from anqs_dist.methods.state import SpinControl
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator

SETTINGS = anqs.Settings(samples=100_000, learning_rate=1e-4)
WARMUP, TURNS = 5, 30


def compare(name: str, result: anqs.Result, cluster: Cluster) -> None:
    alone = replace(cluster, addresses=frozenset(list(cluster.client.nthreads())[:1]))
    trainings = [
        Training(*result.network, SpinControl(SETTINGS.spin_penalty, 0.0), SETTINGS) for _ in range(2)
    ]
    with ExitStack() as stack:
        coordinators = [
            stack.enter_context(open_coordinator(result.hamiltonian, SETTINGS, each, StopRequest()))
            for each in (alone, cluster)
        ]
        for _ in range(WARMUP + TURNS):
            for training, coordinator in zip(trainings, coordinators, strict=True):
                training.step(coordinator)
    one, two = histories = [training.history.to_columns() for training in trainings]
    first, second = (np.diff(history["seconds"])[WARMUP - 1 :] for history in histories)
    serial = one["serial_seconds"][WARMUP:].mean()
    print(
        f"| {name} | {1e3 * first.mean():.0f} | {1e3 * second.mean():.0f} | {first.sum() / second.sum():.2f} "
        f"| {1e3 * serial:.1f} ({serial / first.mean():.1%}) "
        f"| {one['bytes_moved'][-1] / 1e6:.1f}, {two['bytes_moved'][-1] / 1e6:.1f} |",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--directory", type=Path, help="where to keep the trained networks")
    directory = parser.parse_args().directory
    print(describe_hardware())
    print("| molecule | one worker, ms | two, ms | speed-up | serial, ms (of one worker's) | MB moved |")
    with (
        tempfile.TemporaryDirectory() as scratch,
        anqs.open_cluster(workers=2, device="cpu", threads=1) as cluster,
    ):
        for name in ("Li2O", "Li2Te", "C2"):
            compare(name, trained.train(name, directory or Path(scratch)), cluster)


if __name__ == "__main__":
    main()
