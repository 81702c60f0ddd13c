"""Memory over a long run, and memory and time against the number of samples. Both use two workers."""

import argparse
import tempfile
import threading
from pathlib import Path

import numpy as np
import psutil
import trained
from molecules import MOLECULES, describe_hardware

import anqs_dist as anqs


def measure_processes() -> tuple[float, float]:
    """Return the resident MB of this process, and of all that it started."""
    own = psutil.Process()
    return own.memory_info().rss / 1e6, sum(child.memory_info().rss for child in own.children(True)) / 1e6


def watch_long_run(directory: Path) -> None:
    def note(progress: anqs.Progress) -> None:
        if progress.stage == "training" and progress.done % 500 == 0:
            print("| {} | {:.0f} | {:.0f} |".format(progress.done, *measure_processes()), flush=True)

    print("N2, 400 samples\n| iteration | coordinator, MB | workers, MB |")
    with anqs.open_cluster(workers=2, device="cpu", threads=1) as cluster:
        out = directory / "long.zarr"
        anqs.solve(
            MOLECULES["N2"].load(), samples=400, iterations=5000, client=cluster, callback=note, out=out
        )


def sweep_samples(directory: Path) -> None:
    result, totals, done = trained.train("C2", directory), [], threading.Event()

    def watch() -> None:
        while not done.wait(0.1):
            totals.append(sum(measure_processes()))

    print("C2/cc-pVDZ, from a trained network")
    print("| samples | coupled pairs | seconds an iteration | peak GB in all |")
    with anqs.open_cluster(workers=2, device="cpu", threads=1) as cluster:
        threading.Thread(target=watch, daemon=True).start()
        for samples, iterations in ((10_000, 20), (100_000, 8), (1_000_000, 4)):
            settings = {
                "samples": samples,
                "iterations": iterations,
                "learning_rate": 1e-4,
                "screening": False,
            }
            history = anqs.solve(result.hamiltonian, initial=result, client=cluster, **settings).history
            seconds, pairs = np.median(np.diff(history["seconds"])), np.median(history["n_pairs"])
            print(f"| {samples:,} | {pairs:,.0f} | {seconds:.2f} | {max(totals) / 1e3:.1f} |", flush=True)
        done.set()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["iterations", "samples"])
    parser.add_argument("--directory", type=Path, help="where to keep the trained network")
    arguments = parser.parse_args()
    print(describe_hardware())
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.what == "iterations":
            watch_long_run(Path(scratch))
        else:
            sweep_samples(arguments.directory or Path(scratch))


if __name__ == "__main__":
    main()
