"""Fock matrices and mean-field energies from integrals alone."""

import numpy as np

from anqs_dist.orbitals.integrals import Integrals

_CYCLES = 20
_DAMPING = 0.5  # the old Fock matrix's share in the next one


def build_fock(h1: np.ndarray, eri: np.ndarray, densities: np.ndarray) -> np.ndarray:
    """Return each spin's Fock matrix, from its density matrix D. Both have the shape ``(2, norb, norb)``.

    F_pq = h_pq + sum_rs [(pq|rs) (D_up + D_down)_rs - (pr|sq) D_rs]
    """
    norb = len(h1)
    exchange = densities.reshape(2, -1) @ eri.reshape(norb, norb * norb, norb)
    return h1 + np.tensordot(eri, densities.sum(axis=0)) - exchange.swapaxes(0, 1)


def evaluate_mean_field(integrals: Integrals, densities: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the electronic energy sum_spin tr D (h + F) / 2, and the Fock matrices."""
    fock = build_fock(integrals.h1, integrals.eri, densities)
    return float(np.vdot(densities, integrals.h1 + fock)) / 2, fock


def estimate_restricted_field(integrals: Integrals) -> tuple[float, np.ndarray]:
    """Estimate the restricted Hartree-Fock energy and Fock matrix, for an input that brings none.

    The energy is the lowest of the high-spin determinants that a few damped Roothaan cycles pass through.
    Each is an eigenfunction of spin, so converged or not it bounds the lowest state with S = |S_z| above.
    """
    fock = integrals.h1
    lowest = np.inf
    for _ in range(_CYCLES):
        orbitals = np.linalg.eigh(fock)[1]
        densities = np.array([orbitals[:, :count] @ orbitals[:, :count].T for count in integrals.nelec])
        energy, by_spin = evaluate_mean_field(integrals, densities)
        lowest = min(lowest, energy)
        fock = _DAMPING * fock + (1 - _DAMPING) * by_spin.mean(axis=0)
    return integrals.core_energy + lowest, fock
