"""Trained networks and their batches, kept in a directory so that several benchmarks can share them."""

from pathlib import Path

import numpy as np
from molecules import MOLECULES

import anqs_dist as anqs
from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.rows import make_key
from anqs_dist.methods.anqs.batch import Draw, Sampler
from anqs_dist.parallel.worker import Worker

ITERATIONS = 200


def train(name: str, directory: Path) -> anqs.Result:
    """Return a run with default settings."""
    path = directory / f"{name}.zarr"
    if not path.exists():
        anqs.solve(MOLECULES[name].load(), iterations=ITERATIONS, out=path)
    return anqs.load_result(path)


def draw(result: anqs.Result, samples: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a batch of the network: its determinants and its amplitudes."""
    sampler = Sampler(Worker(CpuDevice(), 1), *result.network)
    threshold, batch = float(samples), None
    while batch is None:
        _, batch = sampler.draw(Draw(samples, make_key(1), [Span()], threshold), learn=False)
        threshold *= 4
    return batch.determinants, batch.amplitudes
