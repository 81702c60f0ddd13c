"""Hartree-Fock of the first-row transition-metal atoms, against ROHF with the ground configuration fixed.

python benchmarks/metals.py [BASIS ...]
"""

import sys
import time
from collections import Counter
from itertools import combinations

from pyscf import gto, scf

from anqs_dist import load_hamiltonian

# The electrons in 3d and in 4s.
CONFIGURATIONS = {
    "Sc": (1, 2),
    "Ti": (2, 2),
    "V": (3, 2),
    "Cr": (5, 1),
    "Mn": (5, 2),
    "Fe": (6, 2),
    "Co": (7, 2),
    "Ni": (8, 2),
    "Cu": (10, 1),
    "Zn": (10, 2),
}
ARGON = Counter({"s+0": 3, "p-1": 2, "p+0": 2, "p+1": 2})
D_IRREPS = ("d-2", "d-1", "d+0", "d+1", "d+2")


def count_unpaired(element: str) -> int:
    n_d, n_s = CONFIGURATIONS[element]
    return min(n_d, 10 - n_d) + n_s % 2


def solve_fixed(element: str, basis: str) -> float:
    """Return the lowest ROHF energy over all ways to place the d electrons, with each shell's count fixed."""
    n_d, n_s = CONFIGURATIONS[element]
    mole = gto.M(atom=element, basis=basis, spin=count_unpaired(element), symmetry=True, verbose=0)
    energies = []
    for up in combinations(D_IRREPS, min(n_d, 5)):
        for down in combinations(D_IRREPS, max(n_d - 5, 0)):
            spins = ARGON + Counter([*up, "s+0"]), ARGON + Counter([*down, *["s+0"] * (n_s - 1)])
            counts = {name: (spins[0][name], spins[1][name]) for name in mole.irrep_name}
            mean_field = scf.ROHF(mole).run(irrep_nelec=counts, max_cycle=200, chkfile=None)
            energies += [mean_field.e_tot] if mean_field.converged else []
    return min(energies)


def main() -> None:
    n_higher = 0
    print(f"{'atom':4} {'basis':10} {'hf / Ha':>16} {'above fixed / mHa':>18} {'seconds':>8}")
    for basis in sys.argv[1:] or ("sto-3g", "6-31g", "cc-pvdz"):
        for element in CONFIGURATIONS:
            start = time.process_time()
            options = {"basis": basis, "multiplicity": count_unpaired(element) + 1}
            atom = load_hamiltonian(f"{element} 0 0 0", orbitals="canonical", references="none", **options)
            seconds, energy = time.process_time() - start, atom.reference_energies["hf"]
            excess = energy - solve_fixed(element, basis)
            n_higher += excess > 1e-6
            print(f"{element:4} {basis:10} {energy:16.8f} {1e3 * excess:18.3f} {seconds:8.1f}", flush=True)
    print(f"{n_higher} higher")
    sys.exit(bool(n_higher))


if __name__ == "__main__":
    main()
