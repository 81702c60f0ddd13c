"""Rotating the orbitals, and how the energy of fixed density matrices changes under that.

The formulas are those of Helgaker, Jorgensen and Olsen, Molecular Electronic-Structure Theory, section 10.8.
The rotation is the exponential of an antisymmetric matrix, and density matrices follow PySCF's conventions.
"""

from dataclasses import replace

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals


def rotate_integrals(integrals: Integrals, rotation: np.ndarray) -> Integrals:
    """Return the integrals over other orbitals, given as columns over these."""
    eri, norb = integrals.eri, integrals.norb
    for _ in range(4):  # Each product turns the first index, and puts it last.
        eri = eri.reshape(norb, -1).T @ rotation
    return replace(
        integrals,
        h1=rotation.T @ integrals.h1 @ rotation,
        eri=eri.reshape((norb,) * 4),
        dipole=None if integrals.dipole is None else rotation.T @ integrals.dipole @ rotation,
        orbitals=rotation if integrals.orbitals is None else integrals.orbitals @ rotation,
    )


def compute_fock(integrals: Integrals, dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return the generalised Fock matrix F. The energy's gradient in the rotation is 2 (F - F^T)."""
    norb = integrals.norb
    return integrals.h1 @ dm1 + integrals.eri.reshape(norb, -1) @ dm2.reshape(norb, -1).T


def compute_curvatures(
    integrals: Integrals, dm1: np.ndarray, dm2: np.ndarray, fock: np.ndarray
) -> np.ndarray:
    """Return the energy's second derivative in the angle between each two orbitals."""
    h1, eri, norb = integrals.h1, integrals.eri, integrals.norb
    half = np.outer(dm1.diagonal(), h1.diagonal()) - dm1 * h1 - fock.diagonal()
    for density, repulsion in (("ppmn", "qqmn"), ("pmpn", "qmqn"), ("pmnp", "qmnq")):
        left, right = np.einsum(f"{density}->pmn", dm2), np.einsum(f"{repulsion}->qmn", eri)
        half += left.reshape(norb, -1) @ right.reshape(norb, -1).T
    for p in range(norb):
        half[p] -= np.einsum("qmn,qmn->q", dm2[p], eri[:, p])
        half[p] -= np.einsum("mqn,qmn->q", dm2[p], eri[:, :, p]) + np.einsum(
            "mnq,qmn->q", dm2[p], eri[..., p]
        )
    return 2 * (half + half.T)
