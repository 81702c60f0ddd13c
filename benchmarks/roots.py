"""Compare the lowest states from ``roots`` with PySCF's full CI, and check each root's error estimate.

Run as ``python -m benchmarks.roots`` from the root of the repository.
"""

import argparse
import time
from typing import Any

import numpy as np

import anqs_dist as anqs
from benchmarks.molecules import WATER
from tests.spectra import compute_spectrum

CHAIN = "; ".join(f"H 0 0 {1.8 * atom}" for atom in range(8))
# The geometry, its options, the number of roots, and that of determinants.
CASES: dict[str, tuple[str, dict[str, Any], int, int]] = {
    "N2-1.112": ("N 0 0 0; N 0 0 1.112", {}, 4, 4000),
    "N2-2.1": ("N 0 0 0; N 0 0 2.1", {}, 4, 3000),
    "O2": ("O 0 0 0; O 0 0 1.2075", {"multiplicity": 3}, 3, 300),
    "C2": ("C 0 0 0; C 0 0 1.25", {"frozen_core": True}, 8, 2000),
    "CN": ("C 0 0 0; N 0 0 1.17", {}, 5, 5000),
    "Be-cc-pVDZ": ("Be 0 0 0", {"basis": "cc-pvdz"}, 9, 2000),
    "O-6-31G": ("O 0 0 0", {"basis": "6-31g", "multiplicity": 1}, 6, 1500),
    "Be-aug-cc-pVDZ": ("Be 0 0 0", {"basis": "aug-cc-pvdz", "irrep": "Ag"}, 4, 1500),
    "C2-6-31G": ("C 0 0 0; C 0 0 1.7", {"basis": "6-31g", "active_space": (8, 12), "irrep": "Ag"}, 3, 5000),
    "N2-6-31G": ("N 0 0 0; N 0 0 1.5", {"basis": "6-31g", "active_space": (10, 10)}, 6, 6000),
    "H8": (CHAIN, {}, 4, 3000),
    "LiH-cc-pVDZ": ("Li 0 0 0; H 0 0 3.5", {"basis": "cc-pvdz"}, 6, 2000),
    "BH-6-31G": ("B 0 0 0; H 0 0 1.23", {"basis": "6-31g"}, 6, 3000),
    "H2O-6-31G": (WATER, {"basis": "6-31g", "frozen_core": True}, 5, 20_000),
}


def compare(name: str, orbitals: str) -> str:
    """Return a row of the table."""
    geometry, options, roots, size = CASES[name]
    hamiltonian = anqs.load_hamiltonian(
        geometry, unit="angstrom", orbitals=orbitals, references="none", **options
    )
    exact = np.array(
        [each.energy for each in compute_spectrum(hamiltonian.integrals, roots, most_dense=4000)]
    )
    began = time.process_time()
    result = anqs.solve(hamiltonian, method="sci", roots=roots, determinants=size, threads=1)
    seconds = time.process_time() - began
    # An estimate is of its own state, whose exact energy may come in another order.
    exact = exact[np.argsort(np.argsort([root.best_estimate or root.energy for root in result.roots]))]
    judged = [(root, energy) for root, energy in zip(result.roots, exact, strict=True) if root.best_estimate]
    n_inside = sum(abs(root.best_estimate - energy) <= root.best_estimate_error for root, energy in judged)
    errors = 1e3 * (result.energies - exact)
    cells = (
        name,
        " ".join(str(root.irrep) for root in result.roots),
        f"{result.history['n_determinants'][-1]:,.0f}",
        f"{errors.min():.4f} to {errors.max():.4f}",
        f"{n_inside} of {len(judged)}",
        f"{seconds:.1f}",
    )
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--orbitals", default="auto")
    arguments = parser.parse_args()
    print("| case | irreps | determinants | errors / mHa | best estimates within their bars | seconds |")
    print("|---" * 6 + "|")
    for name in arguments.cases:
        print(compare(name, arguments.orbitals), flush=True)


if __name__ == "__main__":
    main()
