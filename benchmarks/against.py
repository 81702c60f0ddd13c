"""Time this source tree against another, such as the last release's, in turns and in one process each.

Run as ``python benchmarks/against.py OTHER``, where OTHER holds an ``anqs_dist``. Only public names are used.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from molecules import MOLECULES, WATER, describe_hardware

import anqs_dist as anqs

ITERATIONS, WARMUP = 110, 10


def measure(seed: int, stored: Path) -> dict[str, float]:
    """Return one turn's figures, for whichever tree this process has imported."""
    figures, molecule = {}, MOLECULES["Li2O"]
    hamiltonian = molecule.load()
    for threads in (1, 2):
        history = anqs.solve(hamiltonian, iterations=ITERATIONS, threads=threads, seed=seed).history
        seconds = history["seconds"][-1] - history["seconds"][WARMUP - 1]
        figures[f"Li2O's iteration on {threads} thread(s), ms"] = 1e3 * seconds / (ITERATIONS - WARMUP)
    figures["iterations to 1.6 mHa"] = history["iteration"][history["energy"] < molecule.reference + 1.6e-3][
        0
    ]
    with tempfile.TemporaryDirectory() as scratch:
        run = shutil.copytree(stored, Path(scratch, "run.zarr"))
        for label, pt2 in (("refining C2 to 150,000 determinants, s", False), ("its PT2, s", True)):
            began = time.perf_counter()
            anqs.refine(run, determinants=150_000, pt2=pt2, threads=2)
            figures[label] = time.perf_counter() - began
    return figures


def run_python(tree: Path, *arguments: object) -> str:
    environment = os.environ | {"PYTHONPATH": str(tree.resolve()), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.check_output(command, env=environment, cwd=tree, stderr=subprocess.DEVNULL, text=True)


def take_turn(tree: Path, seed: int, stored: Path) -> dict[str, float]:
    figures = json.loads(run_python(tree, Path(__file__).resolve(), stored, "--seed", seed))
    began = time.perf_counter()
    run_python(tree, "-m", "anqs_dist", "run", WATER)
    return figures | {"anqs run of H2O, s": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.seed is not None:
        print(json.dumps(measure(options.seed, options.other)))
        return
    trees, c2 = (Path(__file__).resolve().parents[1], options.other), MOLECULES["C2"]
    with tempfile.TemporaryDirectory() as scratch:
        stored = Path(scratch, "c2.zarr")
        run_python(
            trees[1],
            "-m",
            "anqs_dist",
            "run",
            c2.geometry,
            "--basis=cc-pvdz",
            "--iterations=150",
            "--out",
            stored,
        )
        for tree in trees:  # Compile the kernels.
            run_python(
                tree,
                "-m",
                "anqs_dist",
                "run",
                MOLECULES["Li2O"].geometry,
                "--iterations=20",
                "--determinants=20000",
                "--pt2",
            )
        turns = [[take_turn(tree, seed, stored) for tree in trees] for seed in range(options.turns)]
    print(f"{describe_hardware()}\n| median | this | other | ratio (range) |")
    for label in turns[0][0]:
        this, other = np.array([[figures[label] for figures in turn] for turn in turns]).T
        low, middle, high = np.quantile(this / other, [0, 0.5, 1])
        medians = f"{np.median(this):.1f} | {np.median(other):.1f}"
        print(f"| {label} | {medians} | {middle:.2f} ({low:.2f} to {high:.2f}) |")


if __name__ == "__main__":
    main()
