"""Set the error estimates of selected CI beside the true errors.

``fit`` grows the points of half of the curves in ``cases.py``, and prints how far the best estimates miss, in
error bars. The constants in ``methods/sci/error_estimates.py`` are chosen on that. ``check`` asks for
accuracies on the other half. ``large`` lists systems of neither half, from easy to hopeless.
"""

import argparse
import logging
import sys
from pathlib import Path

import cases
import hard
import numpy as np
from molecules import MOLECULES

import anqs_dist as anqs

FITTED = ("C2", "LiF", "BeH2", "H2O", "HF", "H10")
SIZES = (2000, 6000, 20_000)
ACCURACIES = (3e-3, 1e-3, 3e-4)
# The system, the method, and its number of determinants or samples.
LARGE = [
    *((name, "sci", size) for name in ("C2", "N2-cc-pVDZ", "C2-3.6") for size in (10_000, 100_000)),
    *((name, "sci", 5000) for name in ("Li2O-2.5", "BeF2-2.0")),
    *((name, "sci", 100_000) for name in ("Fe2S2", "H16", "H30", "Hubbard")),
    *((name, "anqs", 1000) for name in ("H2O-6-31G", "Li2O", "C2")),
]


def list_points(*, fitted: bool) -> list[str]:
    return [name for name in cases.CURVES if (name.partition("-")[0] in FITTED) == fitted]


def fit() -> None:
    misses: dict[str, list[float]] = {}
    for name in list_points(fitted=True):
        hamiltonian, (exact,) = cases.load(name)
        for size in SIZES:
            result = anqs.solve(hamiltonian, method="sci", determinants=size, accuracy=1e-9, threads=1)
            if result.best_estimate is not None and result.estimated_error > 1e-5:
                miss = (result.best_estimate - exact) / result.best_estimate_error
                misses.setdefault(name.partition("-")[0], []).append(miss)
    misses["all"] = [each for own in misses.values() for each in own]
    print("| curve | estimates | median miss / error bars | 95% within | largest |")
    for curve, own in misses.items():
        print(
            f"| {curve} | {len(own)} | {np.median(own):+.2f} | {np.quantile(np.abs(own), 0.95):.2f} "
            f"| {np.abs(own).max():.2f} |"
        )


def check() -> None:
    print("| accuracy / mHa | points | reached | of those, within it | largest miss / accuracy |")
    for accuracy in ACCURACIES:
        misses, names = [], list_points(fitted=False)
        for name in names:
            hamiltonian, (exact,) = cases.load(name)
            result = anqs.solve(hamiltonian, accuracy=accuracy, threads=1)
            if result.accuracy_reached:
                misses.append(abs(result.best_estimate - exact) / accuracy)
                if misses[-1] > 1:
                    print(f"{name} misses {accuracy} by a factor of {misses[-1]:.2f}", file=sys.stderr)
        within = sum(each <= 1 for each in misses)
        print(
            f"| {1e3 * accuracy:g} | {len(names)} | {len(misses)} | {within} | {max(misses):.2f} |",
            flush=True,
        )


def list_large(fe2s2: Path | None) -> None:
    print("| system | method | size | leading weight | true error | estimated | best estimate's miss |")
    for name, method, size in LARGE:
        if name in MOLECULES:
            hamiltonian, exact = MOLECULES[name].load(references="none"), MOLECULES[name].reference
        else:
            hamiltonian, exact = hard.load(name, fe2s2, "auto"), hard.REFERENCES[name]
        settings = {"determinants": size} if method == "sci" else {"samples": size, "iterations": 60}
        result = anqs.solve(hamiltonian, method=method, **settings)
        weight, cells = np.abs(result.coefficients).max() ** 2, "null |"
        if result.estimated_error is not None:
            miss, error = 1e3 * (result.best_estimate - exact), 1e3 * result.best_estimate_error
            cells = f"{1e3 * result.estimated_error:.2f} | {miss:+.2f} ± {error:.2f}"
        true = 1e3 * (result.energy - exact)
        print(f"| {name} | {method} | {size:,} | {weight:.2f} | {true:.2f} | {cells} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["fit", "check", "large"])
    parser.add_argument("--fe2s2", type=Path, help="its FCIDUMP")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    list_large(options.fe2s2) if options.what == "large" else {"fit": fit, "check": check}[options.what]()


if __name__ == "__main__":
    main()
