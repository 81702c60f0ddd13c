"""Print ``estimated_error`` beside the true error, in mHa, from easy cases to hopeless ones.

The table checks the limits in ``anqs_dist/solver/accuracy.py``.
"""

import argparse
import logging
from functools import cache
from pathlib import Path
from typing import NamedTuple

import hard
import numpy as np
from molecules import MOLECULES
from pyscf import fci

import anqs_dist as anqs


class Chain(NamedTuple):
    """A hydrogen chain in STO-6G: its spacing in bohr, and its FCI energy in hartree if that is known."""

    n_atoms: int
    spacing: float
    energy: float | None = None


CHAINS = {
    "H10-1.8": Chain(10, 1.8, -5.42438538),
    "H10-3.2": Chain(10, 3.2, -4.91038288),
    "H10-4.5": Chain(10, 4.5),
}
# U / t of half-filled Hubbard rings of ten sites.
RINGS = {"ring-10-U2": 2, "ring-10-U4": 4, "ring-10-U8": 8}
# The system, the method, and its number of determinants or samples.
CASES = [
    *((name, "sci", size) for name in ("C2", "N2-cc-pVDZ") for size in (1000, 10_000, 100_000)),
    *((name, "sci", size) for name in ("H2O-6-31G", "Li2O", "Li2O-2.5", "BeF2-2.0") for size in (300, 5000)),
    *((name, "sci", size) for name in CHAINS for size in (1000, 10_000)),
    *((name, "sci", 20_000) for name in RINGS),
    *((name, "sci", size) for name in hard.REFERENCES for size in (5000, 100_000)),
    *((name, "anqs", size) for name in ("H2O-6-31G", "Li2O", "H10-3.2") for size in (30, 1000)),
    ("N2-2.1", "anqs", 100),
    ("C2", "anqs", 3000),
    ("ring-10-U4", "anqs", 1000),
]


@cache
def load(name: str, fe2s2: Path | None) -> tuple[anqs.Hamiltonian, float]:
    """Return a case with its exact energy, from PySCF's FCI if none is known."""
    if name in MOLECULES:
        return MOLECULES[name].load(references="none"), MOLECULES[name].reference
    if name in hard.REFERENCES:
        return hard.load(name, fe2s2, "auto"), hard.REFERENCES[name]
    if name in CHAINS:
        count, spacing, exact = CHAINS[name]
        geometry = "; ".join(f"H 0 0 {spacing * atom}" for atom in range(count))
        options = {"basis": "sto-6g", "unit": "bohr", "references": "none"}
        hamiltonian = anqs.load_hamiltonian(geometry, **options)
        integrals = anqs.load_hamiltonian(geometry, orbitals="local", **options).integrals
    else:
        hopping, repulsion = -np.roll(np.eye(10), 1, 0), np.zeros((10,) * 4)
        repulsion[(np.arange(10),) * 4] = RINGS[name]
        hamiltonian = anqs.Hamiltonian.from_integrals(hopping + hopping.T, repulsion, 10, multiplicity=1)
        integrals = hamiltonian.integrals
        exact = None
    if exact is None:
        problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
        exact = fci.direct_spin0.kernel(*problem, ecore=integrals.core_energy, max_cycle=500)[0]
    return hamiltonian, exact


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fe2s2", type=Path, help="its FCIDUMP")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print("| system | method | size | leading weight | true error | estimated | best estimate's error |")
    for name, method, size in CASES:
        hamiltonian, exact = load(name, options.fe2s2)
        settings = {"determinants": size} if method == "sci" else {"samples": size, "iterations": 60}
        result = anqs.solve(hamiltonian, method=method, threads=options.threads, **settings)
        cells = [
            name,
            method,
            f"{size:,}",
            f"{np.abs(result.coefficients).max() ** 2:.2f}",
            f"{1e3 * (result.energy - exact):.3f}",
        ]
        if result.estimated_error is None:
            cells += ["null", ""]
        else:
            miss, error = 1e3 * (result.best_estimate - exact), 1e3 * result.best_estimate_error
            cells += [f"{1e3 * result.estimated_error:.3f}", f"{miss:+.3f} ± {error:.3f}"]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
