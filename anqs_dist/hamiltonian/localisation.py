"""Local orbitals (Foster and Boys, 1960), over the whole active space and from its integrals alone."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from anqs_dist.chemistry.orbitals import fix_signs
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.rotation import rotate_integrals

# Orbitals this far below the highest occupied one are cores. Mixed with the rest, they would be less inert.
_CORE_DEPTH = 1.8
_SWEEPS, _TOLERANCE = 100, 1e-9
# Of an orbital's exchange integrals, its own repulsion is 0.7 to 1 on an atom, and less the more it spreads.
_LEAST_LOCALITY = 0.6


def find_local_rotation(integrals: Integrals) -> np.ndarray:
    """Return the local orbitals as columns over these, which must be ordered by occupation.

    Cores come first. Within each kind, the order is that of their centres along z, then y, then x.
    """
    if integrals.dipole is None:
        raise ValueError("localisation needs dipole integrals")
    density = np.diag(sum(np.arange(integrals.norb) < count for count in integrals.nelec))
    fock = integrals.h1 + np.tensordot(integrals.eri, density)
    levels = np.diag(fock - np.einsum("pqrs,qr->ps", integrals.eri, density) / 2)
    is_core = levels < levels[: max(1, *integrals.nelec)].max() - _CORE_DEPTH
    is_core &= np.diag(density) == 2
    blocks = []
    for members in (np.eye(len(levels))[:, is_core], np.eye(len(levels))[:, ~is_core]):
        positions = -members.T @ integrals.dipole @ members
        rotation = diagonalise_together(positions)
        blocks.append(members @ rotation[:, np.lexsort(np.einsum("xpp->xp", positions).round(2))])
    return fix_signs(np.hstack(blocks))


def localise_integrals(integrals: Integrals, rotation: np.ndarray) -> Integrals:
    """Return the integrals over local orbitals, given as columns. Those belong to no irrep."""
    rotated = rotate_integrals(integrals, rotation)
    return replace(
        rotated, orbital_irreps=None, irrep_names=(), source=integrals.source | {"orbitals": "local"}
    )


def is_local(integrals: Integrals) -> bool:
    """Tell whether the typical orbital looks local, whoever made it."""
    exchange = np.abs(np.einsum("pqqp->pq", integrals.eri)) + 1e-30 * np.eye(integrals.norb)
    is_stated = integrals.source.get("orbitals") == "local"
    return is_stated or bool(np.median(np.diag(exchange) / exchange.sum(axis=1)) > _LEAST_LOCALITY)


def diagonalise_together(matrices: np.ndarray) -> np.ndarray:
    """Maximise the squares of the diagonals in place, by Jacobi rotations, and return their product.

    Each rotation goes to its own best angle. A gradient method would stay on the symmetric start's saddle.
    """
    rotation = np.eye(matrices.shape[1])
    for _ in range(_SWEEPS):
        gain = 0.0
        for pair in map(list, combinations(range(len(rotation)), 2)):
            p, q = pair
            split, mixing = (matrices[:, p, p] - matrices[:, q, q]) / 2, matrices[:, p, q]
            along, across = split @ split - mixing @ mixing, 2 * split @ mixing
            if (rise := np.hypot(along, across) - along) > _TOLERANCE:
                angle = np.arctan2(across, along) / 4
                turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                matrices[:, :, pair] = matrices[:, :, pair] @ turn
                matrices[:, pair] = turn.T @ matrices[:, pair]
                rotation[:, pair] = rotation[:, pair] @ turn
                gain += rise
        if not gain:
            break
    return rotation
