"""Time local energies, a whole iteration and start-up, each beside its peer. Needs the ``bench`` extra.

Run on a quiet machine. We and the peer take turns, each figure is a median, and every product is compared.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import peers
import torch
import trained
from molecules import WATER, describe_hardware

import anqs_dist as anqs

BATCHES = {"Li2O": 10_000, "Li2Te": 10_000, "C2": 100_000}


def time_call(call: Callable[[], object], repeats: int = 1) -> list[float]:
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return seconds


def time_iterations(result: anqs.Result, threads: int, iterations: int = 40) -> float:
    """Return the mean time of default iterations from a trained network, the optimiser's slow steps included."""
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


def measure_products(result: anqs.Result) -> str:
    """Clock every batched matrix product of the network, on one thread."""
    torch.set_num_threads(1)
    seconds, operations = [], []
    originals = {name: getattr(torch, name) for name in ("bmm", "baddbmm")}

    def clock(function: Callable[..., torch.Tensor]) -> Callable[..., torch.Tensor]:
        def clocked(*factors: torch.Tensor, **options: float) -> torch.Tensor:
            began, product = time.perf_counter(), function(*factors, **options)
            seconds.append(time.perf_counter() - began)
            operations.append(2 * product.numel() * factors[-1].shape[1])
            return product

        return clocked

    vars(torch).update({name: clock(function) for name, function in originals.items()})
    total = anqs.solve(
        result.hamiltonian, initial=result, threads=1, iterations=50, learning_rate=1e-3, screening=False
    )
    vars(torch).update(originals)
    large = torch.rand(2048, 2048)
    peak = 2 * 2048**3 / np.median(time_call(lambda: large @ large, 7))
    rate = sum(operations) / sum(seconds)
    return (
        f"matrix products: {sum(seconds) / total.history['seconds'][-1]:.0%} of the iteration, at "
        f"{rate / 1e9:.0f} GFLOP/s, {rate / peak:.0%} of a 2048 x 2048 float32 product's {peak / 1e9:.0f}"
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
            f"Li2O iteration: {1e3 * one['iteration']:.1f} ms, 1/{one['fulqrum'] / one['iteration']:.1f} of fulqrum's"
        )
        alone, together = np.median(
            [[time_iterations(result, threads) for threads in (1, 2)] for _ in range(7)], axis=0
        )
        print(
            f"two threads: {1e3 * together:.1f} ms against {1e3 * alone:.1f}, {alone / together:.2f} times as fast"
        )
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
