"""Split-localised orbitals: the filled and the empty ones of a determinant, each localised among themselves.

The determinant stays what it is, while each excitation comes to couple to few others. Localised freely, the
empty orbitals that correlate well would be mixed with those that hardly do. So the logarithm of MP2's
occupation counts as one more coordinate, in which each orbital is to be as compact as in space.
"""

import numpy as np

from anqs_dist.chemistry.orbitals import fix_signs
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.localisation import diagonalise_together

# In bohr: the distance that counts as much as a factor e in occupation.
_OCCUPATION_LENGTH = 2.0
# Along an axis on which no two filled orbitals lie so far apart, localising would only mix sigma and pi.
_FLAT = 1.5
_LEAST_OCCUPATION, _LEAST_GAP = 1e-7, 0.1


def find_split_rotation(integrals: Integrals, occupations: np.ndarray) -> np.ndarray:
    """Return the orbitals as columns over these, which a determinant fills with 0, 1 or 2 electrons."""
    if integrals.dipole is None:
        raise ValueError("localisation needs dipole integrals")
    filled, empty = np.flatnonzero(occupations == 2), np.flatnonzero(occupations == 0)
    within = integrals.dipole[:, filled[:, None], filled]
    within -= np.einsum("xpp->x", within)[:, None, None] * np.eye(len(filled)) / len(filled)
    axes = np.linalg.eigh(np.einsum("xpq,ypq->xy", within, within))[1].T
    axes = axes[np.ptp(np.linalg.eigvalsh(np.tensordot(axes, within, 1)), axis=1) > _FLAT]
    positions, rotation = np.tensordot(axes, integrals.dipole, 1), np.eye(integrals.norb)
    for members, density in zip((filled, empty), _estimate_densities(integrals, filled, empty), strict=True):
        values, vectors = np.linalg.eigh(density)
        logarithm = vectors * np.log(values.clip(_LEAST_OCCUPATION)) @ vectors.T
        coordinates = np.concatenate(
            [positions[:, members[:, None], members], [_OCCUPATION_LENGTH * logarithm]]
        )
        rotation[members[:, None], members] = diagonalise_together(coordinates)
    return fix_signs(rotation)


def _estimate_densities(integrals: Integrals, filled: np.ndarray, empty: np.ndarray) -> list[np.ndarray]:
    """Return MP2's density of holes in the filled orbitals, and of electrons in the empty ones."""
    eri = integrals.eri
    fock = integrals.h1 + 2 * eri[:, :, filled, filled].sum(axis=2) - eri[:, filled, filled].sum(axis=1)
    (low, holes), (high, particles) = (np.linalg.eigh(fock[each[:, None], each]) for each in (filled, empty))
    block = eri[np.ix_(filled, empty, filled, empty)]
    for vectors in (holes, particles) * 2:
        block = np.tensordot(block, vectors, (0, 0))
    gaps = (high - low[:, None]).clip(_LEAST_GAP)
    amplitudes = block / np.add.outer(gaps, gaps)
    return [
        vectors @ np.tensordot(amplitudes, amplitudes, (others, others)) @ vectors.T
        for vectors, others in ((holes, (1, 2, 3)), (particles, (0, 2, 3)))
    ]
