"""A mean-field energy from integrals alone, for inputs that bring none."""

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals

_CYCLES, _DAMPING = 20, 0.5


def estimate_restricted_energy(integrals: Integrals) -> float:
    """Return the lowest energy of the high-spin determinants that a few damped Roothaan cycles pass through.

    Converged or not, each is an upper bound on the lowest state with S = S_z.
    """
    h1, eri = integrals.h1, integrals.eri
    fock, lowest = h1, np.inf
    for _ in range(_CYCLES):
        orbitals = np.linalg.eigh(fock)[1]
        densities = np.array([orbitals[:, :count] @ orbitals[:, :count].T for count in integrals.nelec])
        fields = np.tensordot(eri, densities.sum(axis=0)) - np.einsum("pqrs,xqr->xps", eri, densities)
        lowest = min(lowest, float(np.vdot(densities, h1 + fields / 2)))
        fock = _DAMPING * fock + (1 - _DAMPING) * (h1 + fields.mean(axis=0))
    return integrals.core_energy + lowest
