"""Error against time on the hard systems, for selected CI and block2's DMRG, and a plot with vmc's.

``sci`` and ``dmrg`` print lines of JSON, as ``monte_carlo.py accuracy`` does; ``plot`` reads them from its
standard input. block2 brings its own MKL, so it may live in another environment, named by ``--python``.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import hard
import numpy as np
from matplotlib.figure import Figure

import anqs_dist as anqs

PLOT = Path(__file__).parents[1] / "docs/img/hard.png"
LABELS = {"vmc": "vmc (sampled)", "sci": "selected CI (variational)", "dmrg": "block2's DMRG (variational)"}


def run_dmrg(name: str, fe2s2: Path | None, python: str, seconds: float) -> None:
    integrals = hard.load(name, fe2s2).integrals
    with tempfile.TemporaryDirectory() as scratch:
        problem = {"core": integrals.core_energy, "electrons": sum(integrals.nelec)}
        np.savez(Path(scratch, "integrals.npz"), h1=integrals.h1, eri=integrals.eri, **problem)
        subprocess.run([python, Path(__file__).with_name("dmrg.py"), name, scratch, str(seconds)], check=True)


def run_sci(name: str, fe2s2: Path | None, determinants: int) -> None:
    """A geometry gets MP2's natural orbitals, which suit selected CI better than local ones."""
    began = time.monotonic()

    def report(progress: anqs.Progress) -> None:
        if progress.energy is not None:
            line = {"system": name, "method": "sci", "seconds": time.monotonic() - began}
            print(json.dumps(line | {"energy": progress.energy, "size": progress.done}), flush=True)

    anqs.solve(hard.load(name, fe2s2, "auto"), method="sci", determinants=determinants, callback=report)


def draw(lines: list[dict]) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    for axes, name in zip(figure.subplots(1, 2, sharey=True), ("Fe2S2", "H16"), strict=True):
        for method, label in LABELS.items():
            own = [each for each in lines if (each["system"], each["method"]) == (name, method)]
            own.sort(key=lambda each: each["seconds"])
            errors = [1e3 * (each["energy"] - hard.REFERENCES[name]) for each in own]
            bars = [1e3 * each.get("energy_error", 0) for each in own]
            axes.errorbar(
                [each["seconds"] for each in own], errors, bars, marker="o", markersize=4, label=label
            )
        axes.axhline(1.6, color="0.5", linestyle=":", label="1.6 mHa")
        axes.set(title=name, xscale="log", yscale="log", xlabel="Seconds on two cores", xlim=(1, None))
    figure.axes[0].set(ylabel="Above the reference / mHa", ylim=(None, 500))
    figure.axes[0].legend(loc="lower left")
    figure.savefig(PLOT, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["sci", "dmrg", "plot"])
    parser.add_argument("name", nargs="?", choices=hard.REFERENCES)
    parser.add_argument("--fe2s2", type=Path, help="its FCIDUMP")
    parser.add_argument("--python", default=sys.executable, help="one that has block2")
    parser.add_argument("--seconds", type=float, default=300, help="after which DMRG starts no new sweep")
    parser.add_argument("--determinants", type=int, default=1_000_000)
    options = parser.parse_args()
    if options.what == "sci":
        run_sci(options.name, options.fe2s2, options.determinants)
    elif options.what == "dmrg":
        run_dmrg(options.name, options.fe2s2, options.python, options.seconds)
    else:
        draw([json.loads(line) for line in sys.stdin if line.startswith("{")])


if __name__ == "__main__":
    main()
