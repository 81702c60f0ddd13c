"""Solve molecules and print a table of their errors, in mHa above the reference.

With no arguments this is the accuracy table of docs/benchmarks.md. Settings follow as NAME=VALUE:

    python benchmarks/accuracy.py Li2O --seeds 0 1 2 --set iterations=600
"""

import argparse
import multiprocessing
import resource

import numpy as np
from molecules import MOLECULES, describe_hardware

import anqs_dist as anqs

CHEMICAL_ACCURACY = 1.6
CHECKS = (300, 400, 600)


def measure(name: str, seed: int, settings: dict[str, str], orbitals: str, threads: int) -> str:
    molecule = MOLECULES[name]
    result = anqs.solve(molecule.load(orbitals=orbitals), seed=seed, threads=threads, **settings)
    lowest = 1e3 * (np.minimum.accumulate(result.history["energy"]) - molecule.reference)
    reached = np.flatnonzero(lowest < CHEMICAL_ACCURACY)
    cells = [
        *(name, result.n_qubits, molecule.method, seed, reached[0] + 1 if len(reached) else "never"),
        " / ".join(f"{lowest[check - 1]:.2f}" for check in CHECKS if check <= len(lowest)),
        *(result.iterations, f"{lowest[-1]:.4f}", f"{1e3 * (result.energy - molecule.reference):.4f}"),
        *(f"{result.seconds:.0f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f}"),
    ]
    return "| " + " | ".join(map(str, cells)) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MOLECULES), help=", ".join(MOLECULES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--set", nargs="+", default=[], dest="settings")
    parser.add_argument("--orbitals", default="auto")
    parser.add_argument("--threads", type=int, default=1)
    arguments = parser.parse_args()
    settings = dict(assignment.split("=") for assignment in arguments.settings)
    print(f"{describe_hardware()}; {arguments.threads} threads; {settings or 'default settings'}")
    print("| molecule | qubits | reference | seed | 1.6 mHa at | network at", *CHECKS, end=" ")
    print("| iterations | network | energy | seconds | peak GB |")
    for name in arguments.names:
        for seed in arguments.seeds:
            # A process for each run, so that the peak memory is its own.
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                print(
                    pool.apply(measure, (name, seed, settings, arguments.orbitals, arguments.threads)),
                    flush=True,
                )


if __name__ == "__main__":
    main()
