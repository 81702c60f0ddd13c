"""Time this source tree against another, such as the last release's, each in one process.

Run as ``python benchmarks/against.py OTHER``, where OTHER holds an ``anqs_dist``. The two take many short
turns, so that a machine whose speed drifts treats both alike. Only public names are used. The variable
``CR2`` names the FCIDUMP of that molecule.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path

import hard
import numpy as np
from molecules import MOLECULES, WATER, describe_hardware

import anqs_dist as anqs

SCRATCH = tempfile.TemporaryDirectory()


@cache
def train(name: str) -> anqs.Result:
    return anqs.solve(MOLECULES[name].load(), iterations=150, out=Path(SCRATCH.name, name))


def time_iteration(threads: int, seed: int) -> float:
    """Return the mean over a whole period of the optimiser's slow steps."""
    settings = {"iterations": 23, "learning_rate": 1e-3, "screening": False, "seed": seed}
    result = anqs.solve(train("Li2O").hamiltonian, initial=train("Li2O"), threads=threads, **settings)
    return 1e3 * (result.history["seconds"][-1] - result.history["seconds"][2]) / 20


def count_iterations(seed: int) -> float:
    history = anqs.solve(train("Li2O").hamiltonian, iterations=75, seed=seed).history
    return history["iteration"][history["energy"] < MOLECULES["Li2O"].reference + 1.6e-3][0]


def time_refinement(pt2: bool, seed: int) -> float:
    train("C2")
    run = shutil.copytree(Path(SCRATCH.name, "C2"), Path(SCRATCH.name, f"{pt2}-{seed}"))
    began = time.perf_counter()
    anqs.refine(run, determinants=150_000, pt2=pt2)
    return time.perf_counter() - began


@cache
def load(name: str) -> anqs.Hamiltonian:
    if name in MOLECULES:
        return MOLECULES[name].load(references="none")
    return hard.load(name, None) if name in hard.REFERENCES else anqs.load_hamiltonian(os.environ["CR2"])


def time_selection(name: str, size: int, seed: int) -> float:
    hamiltonian, began = load(name), time.perf_counter()
    anqs.solve(hamiltonian, method="sci", determinants=size)
    return time.perf_counter() - began


def time_monte_carlo(seed: int) -> float:
    history = anqs.solve(load("H16"), method="vmc", iterations=45, seed=seed, threads=1).history
    return 1e3 * (history["seconds"][-1] - history["seconds"][4]) / 40


def time_command(seed: int) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-m", "anqs_dist", "run", WATER], check=True, capture_output=True)
    return time.perf_counter() - began


# Each figure's function of a seed, and its number of turns.
FIGURES = {
    "Li2O's iteration on one thread / ms": (partial(time_iteration, 1), 20),
    "on two threads / ms": (partial(time_iteration, 2), 20),
    "iterations to 1.6 mHa": (count_iterations, 5),
    "refining C2 to 150,000 determinants / s": (partial(time_refinement, False), 5),
    "the same with PT2 / s": (partial(time_refinement, True), 1),
    "anqs run of H2O / s": (time_command, 5),
    "C2 by sci, 146,000 determinants / s": (partial(time_selection, "C2", 146_000), 9),
    "Cr2 by sci, 480,000 determinants / s": (partial(time_selection, "Cr2", 480_000), 5),
    "H16's iteration of vmc on one thread / ms": (time_monte_carlo, 5),
}


def serve() -> None:
    for name in ("Li2O", "C2"):  # This also compiles the kernels.
        anqs.solve(train(name).hamiltonian, iterations=2, determinants=100, pt2=True)
    for line in sys.stdin:
        seed, label = line.rstrip().split(" ", 1)
        print(FIGURES[label][0](int(seed)), flush=True)


def ask(server: subprocess.Popen, seed: int, label: str) -> float:
    print(seed, label, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--only", type=int, nargs="+", help="the numbers of the figures, from 0")
    options = parser.parse_args()
    print(f"{describe_hardware()}\n| median | this | other | ratio (quartiles) |")
    with ExitStack() as stack:
        servers = []
        for tree in (Path(__file__).resolve().parents[1], options.other.resolve()):
            environment = os.environ | {"PYTHONPATH": str(tree), "PYTHONDONTWRITEBYTECODE": ""}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            command = [sys.executable, Path(__file__).resolve(), "--serve"]
            servers.append(stack.enter_context(subprocess.Popen(command, env=environment, cwd=tree, **pipes)))
            ask(servers[-1], 0, next(iter(FIGURES)))
        for number, (label, (_, turns)) in enumerate(FIGURES.items()):
            if number in (options.only or [number]):
                this, other = np.array(
                    [[ask(each, seed, label) for each in servers] for seed in range(turns)]
                ).T
                ratios = "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.quantile(this / other, [0.25, 0.5, 0.75]))
                print(f"| {label} | {np.median(this):.3g} | {np.median(other):.3g} | {ratios} |", flush=True)


if __name__ == "__main__":
    serve() if sys.argv[1:] == ["--serve"] else main()
