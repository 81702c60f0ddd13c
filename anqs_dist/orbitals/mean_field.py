"""Mean-field energies from integrals alone."""

import numpy as np

from anqs_dist.orbitals.integrals import Integrals

_CYCLES = 20
_DAMPING = 0.5  # the old Fock matrix's share in the next one


def evaluate_mean_field(integrals: Integrals, densities: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the Hartree-Fock energy of a density matrix D for each spin, less the core energy, and G.

        E = sum_spin tr D (h + G / 2),    G_pq = sum_rs [(pq|rs) (D_up + D_down)_rs - (pr|sq) D_rs]

    G is the Coulomb field of all electrons less the exchange with those of one spin. Half of it counts,
    since each pair of electrons is met twice. ``densities`` and G have the shape ``(2, norb, norb)``.
    """
    eri = integrals.eri
    fields = np.tensordot(eri, densities.sum(axis=0)) - np.einsum("pqrs,xqr->xps", eri, densities)
    return float(np.vdot(densities, integrals.h1 + fields / 2)), fields


def estimate_restricted_energy(integrals: Integrals) -> float:
    """Estimate the restricted Hartree-Fock energy, in hartree, for an input that brings none.

    It is the lowest energy of the high-spin determinants that a few damped Roothaan cycles pass through.
    Each is an eigenfunction of spin, so converged or not it bounds the lowest state with S = |S_z| above.
    """
    fock = integrals.h1
    lowest = np.inf
    for _ in range(_CYCLES):
        orbitals = np.linalg.eigh(fock)[1]
        densities = np.array([orbitals[:, :count] @ orbitals[:, :count].T for count in integrals.nelec])
        energy, fields = evaluate_mean_field(integrals, densities)
        lowest = min(lowest, energy)
        fock = _DAMPING * fock + (1 - _DAMPING) * (integrals.h1 + fields.mean(axis=0))
    return integrals.core_energy + lowest
