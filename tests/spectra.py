"""The lowest states of a molecule by PySCF's full CI, one irrep at a time."""

from typing import NamedTuple

import numpy as np
from pyscf import fci
from scipy.linalg import eigh


class Exact(NamedTuple):
    energy: float
    irrep: int
    vector: np.ndarray


def compute_spectrum(integrals, count, *, most_dense=1200):
    """Return the lowest states of the wanted spin and irrep. A small irrep is a dense matrix."""
    norb, nelec = integrals.norb, integrals.nelec
    orbsym = np.array(integrals.orbital_irreps or [0] * norb)
    up, down = (
        np.bitwise_xor.reduce(orbsym[fci.cistring.gen_occslst(range(norb), n)], axis=1) for n in nelec
    )
    irreps, target, found = up[:, None] ^ down, (integrals.multiplicity**2 - 1) / 4, []
    for irrep in np.unique(irreps).tolist() if integrals.irrep is None else [integrals.irrep]:
        is_inside = (irreps == irrep).ravel()
        solve = _solve_densely if is_inside.sum() <= most_dense else _solve_by_davidson
        for energy, vector in solve(integrals, is_inside, orbsym, irrep, count):
            if abs(fci.spin_square(vector := vector.reshape(irreps.shape), norb, nelec)[0] - target) < 0.01:
                found.append(Exact(energy + integrals.core_energy, irrep, vector))
    return sorted(found, key=lambda each: each.energy)[:count]


def _solve_densely(integrals, is_inside, orbsym, irrep, count):
    problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
    # PySCF takes the determinants with the lowest of the "diagonal" elements that it is given.
    places, matrix = fci.direct_spin1.pspace(*problem, hdiag=1.0 - is_inside, np=int(is_inside.sum()))
    np.fill_diagonal(matrix, fci.direct_spin1.make_hdiag(*problem)[places])
    energies, columns = eigh(matrix, subset_by_index=(0, min(len(places), 5 * count) - 1))
    vectors = np.zeros((len(energies), len(is_inside)))
    vectors[:, places] = columns.T
    return zip(energies.tolist(), vectors, strict=True)


def _solve_by_davidson(integrals, is_inside, orbsym, irrep, count):
    spin = abs(integrals.nelec[0] - integrals.nelec[1]) / 2
    solver = fci.addons.fix_spin(fci.direct_spin1_symm.FCI(), shift=0.3, ss=spin * (spin + 1))
    solver.orbsym, solver.wfnsym, solver.max_cycle, solver.conv_tol = orbsym, irrep, 300, 1e-8
    problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
    return zip(*solver.kernel(*problem, nroots=count + 2), strict=True)
