"""Orbital rotations, and the derivatives of the energy at fixed density matrices, as in MCSCF.

The spin-summed density matrices D (``dm1``) and d (``dm2``) follow PySCF's conventions, in which

    E = E_0 + sum h_pq D_pq + 1/2 sum (pq|rs) d_pqrs.

The new orbitals are the columns of exp(K), where K is antisymmetric. K_pq is the angle between p and q.
"""

from dataclasses import replace

import numpy as np

from anqs_dist.orbitals.integrals import Integrals


def rotate_integrals(integrals: Integrals, rotation: np.ndarray) -> Integrals:
    """Return the integrals over the orbitals that are the columns of an orthogonal ``(norb, norb)`` matrix.

    The irrep labels are kept, so a caller that mixes irreps must drop them.
    """
    return replace(
        integrals,
        h1=rotation.T @ integrals.h1 @ rotation,
        eri=rotate_pair_tensor(integrals.eri, rotation),
        dipole=None if integrals.dipole is None else rotation.T @ integrals.dipole @ rotation,
        orbitals=rotation if integrals.orbitals is None else integrals.orbitals @ rotation,
    )


def rotate_pair_tensor(tensor: np.ndarray, rotation: np.ndarray) -> np.ndarray:
    """Rotate all four indices of (pq|rs), or of a real two-particle density matrix.

    Each half transformation is done for q <= p alone, since (pq|rs) = (qp|sr).
    """
    norb, (half, rotated) = len(rotation), (np.empty(tensor.shape) for _ in range(2))
    for p in range(norb):
        block = rotation.T @ (tensor[p, : p + 1].reshape(-1, norb) @ rotation).reshape(-1, norb, norb)
        half[p, : p + 1], half[:p, p] = block, block[:p].swapaxes(1, 2)
    for r in range(norb):
        block = rotation.T @ (rotation.T @ half[:, :, r, : r + 1].reshape(norb, -1)).reshape(norb, norb, -1)
        rotated[:, :, r, : r + 1], rotated[:, :, :r, r] = block, block[:, :, :r].swapaxes(0, 1)
    return rotated


def compute_fock(integrals: Integrals, dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """Return the generalised Fock matrix F_pq = sum_r h_pr D_rq + sum_rst (pr|st) d_qrst, in hartree.

    Adding a little of orbital p to orbital q changes each index of the integrals in turn, and so the energy
    by 2 F_pq. A rotation also takes as much of q from p, so the orbital gradient is 2 (F - F^T).

    Args:
        integrals: h and (pq|rs).
        dm1: D, shape ``(norb, norb)`` like the result.
        dm2: d, shape ``(norb,) * 4``.
    """
    norb = integrals.norb
    return integrals.h1 @ dm1 + integrals.eri.reshape(norb, -1) @ dm2.reshape(norb, -1).T


def compute_curvatures(
    integrals: Integrals, dm1: np.ndarray, dm2: np.ndarray, fock: np.ndarray
) -> np.ndarray:
    """Return the diagonal of the orbital Hessian, d^2 E / dK_pq^2 = 2 (A_pq + A_qp), in hartree.

        A_pq = D_pp h_qq - D_pq h_pq - F_qq
               + sum_mn [d_ppmn (qq|mn) + d_pmpn (qm|qn) + d_pmnp (qm|nq)]
               - sum_mn [d_pqmn (qp|mn) + d_pmqn (qm|pn) + d_pmnq (qm|np)]

    F comes from the term K^2 / 2 of exp(K) on one index of the integrals, and the rest from K on two.

    Args:
        integrals: h and (pq|rs).
        dm1: D, shape ``(norb, norb)`` like the result.
        dm2: d, shape ``(norb,) * 4``.
        fock: F, from `compute_fock`.
    """
    h1, eri, norb = integrals.h1, integrals.eri, integrals.norb
    half = np.outer(dm1.diagonal(), h1.diagonal()) - dm1 * h1 - fock.diagonal()
    for density, repulsion in (("ppmn", "qqmn"), ("pmpn", "qmqn"), ("pmnp", "qmnq")):
        left = np.einsum(f"{density}->pmn", dm2)
        right = np.einsum(f"{repulsion}->qmn", eri)
        half += left.reshape(norb, -1) @ right.reshape(norb, -1).T
    for p in range(norb):  # The two sums over (qm|pn) and (qm|np) are (pn|qm) and (pn|mq).
        own, row = dm2[p], eri[p]
        half[p] -= np.einsum("qmn,qnm->q", own, row) + np.einsum("mqn,nqm->q", own, row)
        half[p] -= np.einsum("mnq,nmq->q", own, row)
    return 2 * (half + half.T)
