"""The backflow network: its ``accuracy`` in a given time, the cost of an ``amplitude``, and ``workers``."""

import argparse
import json
import time
from pathlib import Path

import hard
import numpy as np
from molecules import describe_hardware
from threadpoolctl import threadpool_limits
from workers import open_rivals

import anqs_dist as anqs
from anqs_dist.ansatz.backflow.fused import BLOCK
from anqs_dist.kernels.compile.jit import compile_kernel
from anqs_dist.kernels.compile.lanes import LANES
from anqs_dist.kernels.cpu.matrices import multiply_rows
from anqs_dist.methods.vmc import training as vmc_training
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.sampler import Chains, MetropolisSampler, Sampling
from anqs_dist.methods.vmc.training import VmcCheckpoint, VmcTraining
from anqs_dist.parallel.worker import start_worker


def report_accuracy(name: str, fe2s2: Path | None, limits: list[float], width: int) -> None:
    """Print a line of JSON for each run, as ``race.py`` draws them. The time includes the integrals."""
    anqs.solve(hard.load("Hubbard", None), method="vmc", iterations=3)  # Compiles the kernels.
    for limit in limits:
        began = time.monotonic()
        hamiltonian = hard.load(name, fe2s2)
        result = anqs.solve(
            hamiltonian, method="vmc", width=width, time_limit=limit - (time.monotonic() - began)
        )
        figures = (
            "energy",
            "energy_error",
            "s_squared",
            "s_squared_error",
            "iterations",
            "n_parameters",
            "notes",
        )
        line = {"system": name, "method": "vmc", "seconds": round(time.monotonic() - began, 1)}
        line["mHa"] = round(1e3 * (result.energy - hard.REFERENCES[name]), 2)
        print(json.dumps(line | {each: getattr(result, each) for each in figures}), flush=True)


@compile_kernel
def replay_products(weights: tuple, n_particles: int, count: int) -> None:
    """Do the matrix products of so many amplitudes alone, with no padding."""
    hidden, rows = (
        np.zeros((2, BLOCK, weights.first.shape[1]), np.float32),
        np.arange(BLOCK).astype(np.uint32),
    )
    channels = np.zeros((BLOCK, LANES), np.float32)
    out = np.zeros((BLOCK, LANES * weights.orbitals.shape[1]), np.float32)
    for _ in range(count // BLOCK):
        multiply_rows(hidden[0], rows, weights.second, hidden[1], rows, BLOCK)
        for qubit in range(n_particles):
            multiply_rows(hidden[1], rows, weights.channels[qubit], channels, rows, BLOCK)
            multiply_rows(channels, rows, weights.orbitals[qubit], out, rows, BLOCK)


def compare_amplitudes(result: anqs.Result) -> None:
    """Evaluate what one iteration's couplings reach. torch gets whichever batch size suits it best."""
    network, worker = result.network, start_worker(result.hamiltonian, "strings", "cpu", 1)
    sampler, ansatz = MetropolisSampler(worker, network), network.ansatz
    chains = Chains(np.arange(512, dtype=np.uint64), network.chains)
    fused, plain = sampler.wave_function, ansatz.build_in_torch(worker.device)
    for each in (fused, plain):
        each.load(network.parameters)
    samples = sampler.describe(chains, fused.evaluate(network.chains), 2.0)
    reached = sampler.measure(samples, Sampling(2.0, anqs.Settings().coupling_threshold), 0).couplings.reached
    jobs = {
        "fused": lambda: fused.evaluate(reached),
        "its matrix products": lambda: replay_products(fused.weights, ansatz.n_particles, len(reached)),
    }
    for size in (256, 1024, 4096):
        batches = np.array_split(reached, len(reached) // size)
        jobs[f"torch, {size} at a time"] = lambda batches=batches: [plain.evaluate(each) for each in batches]
    seconds = {name: [] for name in jobs}
    with threadpool_limits(1):
        for _ in range(8):
            for name, job in jobs.items():
                began = time.process_time()
                job()
                seconds[name].append(time.process_time() - began)
    for name, times in seconds.items():
        ratio = np.median(np.divide(times, seconds["fused"]))
        print(f"| {name} | {1e6 * np.median(times) / len(reached):.2f} us | {ratio:.2f} times fused |")


def compare_workers(result: anqs.Result, workers: int, chains: int) -> None:
    """They take turns, of one call each. At a rate of zero every update is computed and dropped.

    A call does ten iterations, as it would if each worker had a core.
    """
    vmc_training._CALL_SECONDS = 1000
    settings = anqs.Settings(method="vmc", samples=chains, iterations=1000).model_copy(
        update={"learning_rate": 0.0}
    )
    start = VmcCheckpoint.begin(result.network, chains, Control(threshold=settings.coupling_threshold))
    trainings = [VmcTraining(start, settings) for _ in range(2)]
    with open_rivals(result, workers) as coordinators:
        for _ in range(31):
            for training, coordinator in zip(trainings, coordinators, strict=True):
                training.advance(coordinator)
    print("| workers | coordinator, ms | slowest worker, ms | MB moved | MB exchanged |")
    paths = []
    for training in trainings:
        means = {name: column[11:31].mean() for name, column in training.history.to_columns().items()}
        moved = means["bytes_moved"] + means["checkpoint_bytes"]
        paths.append(means["coordinator_cpu_seconds"] + means["worker_cpu_seconds"])
        print(
            f"| {means['workers']:.0f} | {1e3 * means['coordinator_cpu_seconds']:.1f} "
            f"| {1e3 * means['worker_cpu_seconds']:.1f} | {moved / 1e6:.2f} "
            f"| {means['bytes_exchanged'] / 1e6:.2f} |"
        )
    print(f"The critical path is {paths[0] / paths[1]:.2f} times shorter.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "amplitude", "workers"])
    parser.add_argument("name", choices=hard.REFERENCES)
    parser.add_argument("--fe2s2", type=Path, help="its FCIDUMP")
    parser.add_argument("--seconds", type=float, nargs="+", default=[600])
    parser.add_argument("--width", type=int, default=anqs.Settings(method="vmc").width)
    parser.add_argument("--workers", type=int, default=16)
    parser.add_argument("--chains", type=int, default=8192)
    options = parser.parse_args()
    print(describe_hardware())
    if options.what == "accuracy":
        report_accuracy(options.name, options.fe2s2, options.seconds, options.width)
        return
    result = anqs.solve(hard.load(options.name, options.fe2s2), method="vmc", iterations=100)
    if options.what == "amplitude":
        compare_amplitudes(result)
    else:
        compare_workers(result, options.workers, options.chains)


if __name__ == "__main__":
    main()
