"""Count the calls that launch work on a GPU, and the waits for it, in each step of each method.

Run as ``python -m benchmarks.launches`` from the root of the repository. It uses the simulated GPU of the
tests, whose ``counts.py`` says what is counted. Counts are no timings.
"""

import argparse
from collections import Counter
from contextlib import suppress
from statistics import median

import anqs_dist as anqs
from benchmarks.molecules import MOLECULES
from tests.simulated_gpu import simulate_gpu
from tests.simulated_gpu.counts import CALLS, WAITS
from tests.simulated_gpu.kernels import RawModule

# The settings, the stage whose steps are counted, and how many of its last steps.
METHODS = {
    "anqs": ({"samples": 10_000, "iterations": 30}, "training", 20),
    "sci": ({"determinants": 10_000}, "refinement", 1),
    "vmc": ({"samples": 64, "iterations": 4}, "training", 2),
}


class Counted(Exception):
    """Ends a run whose steps have been counted."""


def count_steps(hamiltonian: anqs.Hamiltonian, method: str) -> list[tuple[Counter[str], Counter[str]]]:
    """Return the calls and the waits of a short run's last steps."""
    (settings, stage, kept), steps = METHODS[method], []

    def record(progress: anqs.Progress) -> None:
        if progress.stage == stage:
            steps.append((CALLS.copy(), WAITS.copy()))
            if progress.done == settings.get("iterations"):
                raise Counted
        CALLS.clear()
        WAITS.clear()

    with simulate_gpu(), suppress(Counted):
        anqs.solve(
            hamiltonian, method=method, device="cuda", callback=record, screening=method == "vmc", **settings
        )
    return steps[-kept:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--molecules", nargs="+", default=["Li2O", "BeI2"], choices=MOLECULES)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--names", action="store_true", help="list the calls of the last step")
    arguments = parser.parse_args()
    RawModule.sanitizer = "undefined"
    print("| method | molecule | calls: median, most | waits: median, most |\n|---|---|---|---|")
    for method in arguments.methods:
        for name in arguments.molecules:
            steps = count_steps(MOLECULES[name].load(), method)
            totals = [[step[kind].total() for step in steps] for kind in (0, 1)]
            print(
                f"| {method} | {name} |", *(f"{median(each):g}, {max(each)} |" for each in totals), flush=True
            )
            if arguments.names:
                print(*steps[-1], sep="\n")


if __name__ == "__main__":
    main()
