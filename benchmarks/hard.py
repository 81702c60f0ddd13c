"""The systems that no list of determinants holds, with reference energies.

The Fe2S2 integrals and their DMRG energy are Li and Chan's, from
github.com/zhendongli2008/Active-space-model-for-Iron-Sulfur-Clusters. The sheet's FCI energy is Stair and
Evangelista's, and the chain's DMRG energy is that of Motta et al.
"""

from pathlib import Path

import numpy as np

import anqs_dist as anqs

REFERENCES = {"Fe2S2": -116.6056091, "H16": -7.854151, "H30": -15.16211, "Hubbard": -11.86883557}


def load(name: str, fe2s2: Path | None, orbitals: str = "local") -> anqs.Hamiltonian:
    """``fe2s2`` is the path of that FCIDUMP."""
    if name == "Fe2S2":
        if fe2s2 is None:
            raise SystemExit("give the FCIDUMP of Fe2S2 as --fe2s2")
        return anqs.load_hamiltonian(fe2s2)
    if name == "Hubbard":  # 4 x 4, periodic, U = 8
        sites, hopping, repulsion = np.arange(16).reshape(4, 4), np.zeros((16, 16)), np.zeros((16,) * 4)
        hopping[sites, np.roll(sites, 1, 0)] = hopping[sites, np.roll(sites, 1, 1)] = -1
        repulsion[(sites,) * 4] = 8
        return anqs.Hamiltonian.from_integrals(hopping + hopping.T, repulsion, 14, multiplicity=1)
    if name == "H16":  # a rhombus of the triangular lattice
        unit, atoms = "angstrom", [(0.75 * (i - j), 0.75 * 3**0.5 * (i + j), 0) for i, j in np.ndindex(4, 4)]
    else:
        unit, atoms = "bohr", [(0, 0, 2.8 * atom) for atom in range(30)]
    geometry = "; ".join("H {} {} {}".format(*atom) for atom in atoms)
    return anqs.load_hamiltonian(geometry, basis="sto-6g", unit=unit, orbitals=orbitals, references="none")
