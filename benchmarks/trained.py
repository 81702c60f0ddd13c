"""Trained networks and their batches, kept in a directory so that several benchmarks can share them."""

from pathlib import Path

import numpy as np
from molecules import MOLECULES

import anqs_dist as anqs
from anqs_dist.ansatz.autoregressive.samplers import make_key
from anqs_dist.cluster.launch import Cluster
from anqs_dist.methods.anqs.sampling import SamplerState, draw_batch
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import open_coordinator

ITERATIONS = 200


def train(name: str, directory: Path) -> anqs.Result:
    """Return a run with default settings."""
    path = directory / f"{name}.zarr"
    if not path.exists():
        anqs.solve(MOLECULES[name].load(), iterations=ITERATIONS, out=path)
    return anqs.load_result(path)


def draw(result: anqs.Result, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch of the network: its determinants and its amplitudes."""
    cluster = Cluster(None, "cpu", 1)
    with open_coordinator(result.hamiltonian, anqs.Settings(), cluster, StopRequest()) as coordinator:
        batch, _ = coordinator.attempt(
            lambda: draw_batch(
                coordinator, *result.network, SamplerState(), samples=samples, key=make_key(1), learn=False
            )
        )
    return batch.determinants, batch.amplitudes
