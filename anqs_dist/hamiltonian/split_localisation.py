"""Split localisation: a determinant's occupied and virtual orbitals, each localised among themselves.

The determinant stays what it is, while each excitation comes to couple to few others. Localised freely, the
virtual orbitals that correlate well would be mixed with those that hardly do. So the logarithm of MP2's
occupation counts as one more coordinate, in which each orbital is to be as compact as in space.
"""

import numpy as np

from anqs_dist.chemistry.orbitals import fix_signs
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.localisation import diagonalise_jointly

# In bohr: the distance that counts as much as a factor e in occupation.
_OCCUPATION_LENGTH = 2.0
# In bohr. Along an axis on which no two occupied orbitals lie so far apart, localising only mixes sigma
# and pi.
_LEAST_EXTENT = 1.5
_LEAST_OCCUPATION = 1e-7  # keeps the logarithm finite
_LEAST_GAP = 0.1  # in hartree; keeps the MP2 amplitudes finite


def find_split_rotation(integrals: Integrals, occupations: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix, shape ``(norb, norb)``, whose columns are the split-localised orbitals.

    Within each set it maximises sum_p (|<p|r|p>|^2 + L^2 <p|ln D|p>^2): the Foster-Boys criterion, with a
    term for the set's MP2 density D of holes or of electrons. L is ``_OCCUPATION_LENGTH``.

    Args:
        integrals: They must include the dipole integrals, or a ValueError is raised.
        occupations: The determinant's 0, 1 or 2 electrons in each orbital, shape ``(norb,)``. Both 0 and 2
            must occur. Singly occupied orbitals stay as they are.
    """
    if integrals.dipole is None:
        raise ValueError("localisation needs dipole integrals")
    occupied, virtual = np.flatnonzero(occupations == 2), np.flatnonzero(occupations == 0)
    within = integrals.dipole[:, occupied[:, None], occupied]
    within -= np.einsum("xpp->x", within)[:, None, None] * np.eye(len(occupied)) / len(occupied)
    axes = np.linalg.eigh(np.einsum("xpq,ypq->xy", within, within))[1].T
    axes = axes[np.ptp(np.linalg.eigvalsh(np.tensordot(axes, within, 1)), axis=1) > _LEAST_EXTENT]
    positions = np.tensordot(axes, integrals.dipole, 1)
    rotation = np.eye(integrals.norb)
    densities = _estimate_densities(integrals, occupied, virtual)
    for members, density in zip((occupied, virtual), densities, strict=True):
        values, vectors = np.linalg.eigh(density)
        logarithm = vectors * np.log(values.clip(_LEAST_OCCUPATION)) @ vectors.T
        coordinates = np.concatenate(
            [positions[:, members[:, None], members], [_OCCUPATION_LENGTH * logarithm]]
        )
        rotation[members[:, None], members] = diagonalise_jointly(coordinates)
    return fix_signs(rotation)


def _estimate_densities(integrals: Integrals, occupied: np.ndarray, virtual: np.ndarray) -> list[np.ndarray]:
    """Return MP2's density of holes in the occupied orbitals, and of electrons in the virtual ones.

    Only pairs of opposite spins count. In semicanonical orbitals their amplitudes are, but for the sign,
    t_iajb = (ia|jb) / (e_a + e_b - e_i - e_j). Then D_ik = sum t_iajb t_kajb and D_ac = sum t_iajb t_icjb.
    """
    eri = integrals.eri
    fock = (
        integrals.h1 + 2 * eri[:, :, occupied, occupied].sum(axis=2) - eri[:, occupied, occupied].sum(axis=1)
    )
    occupied_energies, holes = np.linalg.eigh(fock[np.ix_(occupied, occupied)])
    virtual_energies, particles = np.linalg.eigh(fock[np.ix_(virtual, virtual)])
    block = eri[np.ix_(occupied, virtual, occupied, virtual)]
    for vectors in (holes, particles) * 2:
        block = np.tensordot(block, vectors, (0, 0))
    gaps = (virtual_energies - occupied_energies[:, None]).clip(_LEAST_GAP)
    amplitudes = block / np.add.outer(gaps, gaps)
    return [
        vectors @ np.tensordot(amplitudes, amplitudes, (others, others)) @ vectors.T
        for vectors, others in ((holes, (1, 2, 3)), (particles, (0, 2, 3)))
    ]
