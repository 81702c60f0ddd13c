"""Time local energies, a whole iteration and start-up, each beside its peer. Needs the ``bench`` extra.

Run on a quiet machine. We and the peer take turns, each figure is a median, and every product is compared.
"""

import argparse
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numba
import numpy as np
import peers
import trained
from molecules import WATER, describe_hardware
from threadpoolctl import threadpool_limits

import anqs_dist as anqs
from anqs_dist.ansatz.autoregressive.fused import BLOCK
from anqs_dist.ansatz.autoregressive.samplers import Leaves, Span
from anqs_dist.kernels.cpu.device import CpuDevice

BATCHES = {"Li2O": 10_000, "Li2Te": 10_000, "C2": 100_000}


def time_call(call: Callable[[], object], repeats: int = 1) -> list[float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return seconds


def time_iterations(result: anqs.Result, threads: int, iterations: int = 40) -> float:
    """Return the mean time of default iterations from a trained network, slow steps included."""
    settings = {"iterations": iterations + 10, "learning_rate": 1e-3, "screening": False}
    seconds = anqs.solve(result.hamiltonian, initial=result, threads=threads, **settings).history["seconds"]
    return float(seconds[-1] - seconds[9]) / iterations


def measure_batch(name: str, threads: int, directory: Path) -> dict[str, float]:
    """Run in a process of its own, since fulqrum reads its number of threads once."""
    result = trained.train(name, directory)
    hamiltonian, (determinants, amplitudes) = result.hamiltonian, trained.draw(result, BATCHES[name])
    vector = (
        amplitudes / amplitudes[np.abs(amplitudes).argmax()]
    ).real.copy()  # The peers take no complex one.

    def ours() -> np.ndarray:
        return anqs.local_energies(hamiltonian, determinants, vector, threads=threads)

    products = {
        "fulqrum": peers.prepare_fulqrum(hamiltonian.integrals, determinants, vector),
        "pyci": peers.prepare_pyci(hamiltonian.integrals, determinants, vector, threads),
    }
    expected, seconds = ours() * vector, {key: [] for key in ("ours", "fulqrum", "pyci", "iteration")}

    def run_peer(peer: str) -> None:
        seconds[peer] += time_call(
            lambda: np.testing.assert_allclose(products[peer](), expected, rtol=0, atol=1e-8)
        )
        time.sleep(0.2)  # Its idle threads spin for a while.

    for _ in range(5 if name == "Li2O" else 2):
        run_peer("fulqrum")
        seconds["ours"] += time_call(ours, 9)
        if name == "Li2O":
            seconds["iteration"].append(time_iterations(result, threads))
    run_peer("pyci")
    return {key: float(np.median(values)) for key, values in seconds.items() if values}


@numba.njit
def repeat_product(left: np.ndarray, right: np.ndarray, out: np.ndarray, count: int) -> None:
    for _ in range(count):
        np.dot(left, right, out)


def measure_products(result: anqs.Result) -> str:
    """The products lie inside compiled kernels, so replay them in an iteration's shapes and numbers."""
    ansatz, parameters = result.network
    network = ansatz.build(CpuDevice())
    network.load(parameters)

    def sample(threshold: float) -> Leaves:
        return network.sample(Span(), key=1, threshold=threshold, cap=2 * BATCHES["Li2O"], learn=True)

    tree = sample(1.1 * np.sort(sample(np.inf).scores)[BATCHES["Li2O"]]).tree
    products = []
    for layer, (_, rows, columns) in enumerate(ansatz.architecture.shapes):
        n_rows, nets = len(tree.levels[layer // 3].activations.inputs) - 1, 1 if layer % 3 == 2 else 2
        block = min(n_rows, BLOCK)
        count = nets * round(n_rows / block)
        products += [(block, rows - 1, columns, count), (rows - 1, block, columns, count)]
        products += [(block, columns, rows - 1, count)] * (layer % 3 > 0)
        products += [(rows, rows, columns, 6), (rows, columns, columns, 6)]  # SOAP's
    calls = [
        partial(repeat_product, *(np.ones(shape, np.float32) for shape in ((m, k), (k, n), (m, n))), count)
        for m, k, n, count in products
    ]
    operations, large, figures = (
        sum(2 * math.prod(product) for product in products),
        np.ones((2048, 2048), np.float32),
        [],
    )
    with threadpool_limits(1):
        for _ in range(5):
            seconds = sum(np.median(time_call(call, 5)) for call in calls)
            peak = 2 * 2048**3 / min(time_call(lambda: large @ large, 2))
            figures.append(
                [seconds / time_iterations(result, 1), operations / seconds, operations / seconds / peak]
            )
    share, rate, efficiency = np.median(figures, axis=0)
    return (
        f"matrix products: {share:.0%} of the iteration, at {rate / 1e9:.0f} GFLOP/s, "
        f"{efficiency:.0%} of the rate of a 2048 x 2048 float32 product"
    )


def measure_start() -> str:
    commands = [["-c", "import torch, pyscf"], ["-m", "anqs_dist", "run", WATER]]
    seconds = [
        [
            time_call(lambda c=c: subprocess.run([sys.executable, *c], check=True, capture_output=True))[0]
            for c in commands
        ]
        for _ in range(6)
    ]
    imports, run = np.median(seconds[1:], axis=0)
    return f"anqs run of H2O: {run:.2f} s, {run - imports:.2f} s more than importing torch and PySCF"


def report(names: list[str], directory: Path) -> None:
    print(describe_hardware())
    print("| batch | threads | ours, ms | fulqrum, ms | PyCI, ms | fulqrum / ours | PyCI / ours |")
    times = {}
    for name in names:
        trained.train(name, directory)
        for threads in (1, 2):
            command = [sys.executable, __file__, name, "--directory", str(directory), "--child", str(threads)]
            output = subprocess.check_output(command, env=os.environ | {"OMP_NUM_THREADS": str(threads)})
            own = times[name, threads] = json.loads(output)
            cells = [f"{1e3 * own[key]:.1f}" for key in ("ours", "fulqrum", "pyci")]
            cells += [f"{own[peer] / own['ours']:.0f}" for peer in ("fulqrum", "pyci")]
            print(f"| {name}, {BATCHES[name]:,} | {threads} |", " | ".join(cells), "|", flush=True)
    if "Li2O" in names:
        one, result = times["Li2O", 1], trained.train("Li2O", directory)
        print(
            f"Li2O iteration: {1e3 * one['iteration']:.1f} ms, "
            f"1/{one['fulqrum'] / one['iteration']:.1f} of fulqrum's"
        )
        turns = np.array([[time_iterations(result, threads) for threads in (1, 2)] for _ in range(15)])
        low, middle, high = np.quantile(turns[:, 0] / turns[:, 1], [0.25, 0.5, 0.75])
        print(f"two threads are {middle:.2f} times as fast as one (quartiles {low:.2f} and {high:.2f})")
        print(measure_products(result))
    print(measure_start())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BATCHES), help=", ".join(BATCHES))
    parser.add_argument("--directory", type=Path, help="where to keep the trained networks")
    parser.add_argument("--child", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        print(json.dumps(measure_batch(arguments.names[0], arguments.child, arguments.directory)))
        return
    with tempfile.TemporaryDirectory() as scratch:
        report(arguments.names, arguments.directory or Path(scratch))


if __name__ == "__main__":
    main()
