"""Localised orbitals: over the whole active space, or among a determinant's occupied and virtual ones."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from anqs_dist.chemistry.orbitals import fix_signs
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.mean_field import build_fock, estimate_restricted_field
from anqs_dist.orbitals.rotation import rotate_integrals

# Orbitals so many hartree below the highest occupied one are cores. Mixed with the rest, they are less inert.
_CORE_DEPTH = 1.8
_SWEEPS = 100
# The least gain for which a pair is rotated: in bohr^2 for the spread, and in hartree for the self-repulsion.
_TOLERANCE, _REPULSION_TOLERANCE = 1e-9, 1e-5
# Factors of the two-electron integrals below this part of the largest hardly change the local orbitals.
_LEAST_FACTOR = 1e-5
# The ratio in `is_local` is 0.7 to 1 for an orbital on one atom, and less the more it spreads.
_LEAST_LOCALITY = 0.6


def find_local_rotation(integrals: Integrals) -> np.ndarray:
    """Return the orthogonal matrix, shape ``(norb, norb)``, whose columns are Foster and Boys' orbitals.

    They minimise the total spread sum_p (<p|r^2|p> - |<p|r|p>|^2). The first part is a trace, which no
    rotation changes, so it is enough to maximise sum_p |<p|r|p>|^2.

    The given orbitals must be ordered by occupation. Cores are localised apart and come first. Within each
    kind, the order is that of their centres along z, then y, then x.

    Raises:
        ValueError: If there are no dipole integrals.
    """
    if integrals.dipole is None:
        raise ValueError("localisation needs dipole integrals")
    density = np.diag(sum(np.arange(integrals.norb) < count for count in integrals.nelec))
    levels = np.diag(build_fock(integrals.h1, integrals.eri, np.array([density, density]) / 2)[0])
    is_core = levels < levels[: max(1, *integrals.nelec)].max() - _CORE_DEPTH
    is_core &= np.diag(density) == 2
    blocks = []
    for members in (np.eye(len(levels))[:, is_core], np.eye(len(levels))[:, ~is_core]):
        positions = -members.T @ integrals.dipole @ members
        rotation = diagonalise_jointly(positions)
        blocks.append(members @ rotation[:, np.lexsort(np.einsum("xpp->xp", positions).round(2))])
    return fix_signs(np.hstack(blocks))


def maximise_self_repulsion(integrals: Integrals) -> np.ndarray:
    """Return Edmiston and Ruedenberg's orbitals, which need no dipole integrals, as columns.

    They maximise sum_p (pp|pp). With the factors (pq|rs) = sum_k L_k,pq L_k,rs that is the sum of the squared
    diagonal elements of the L_k. Cores are localised apart, and come first.
    """
    norb, eri = integrals.norb, integrals.eri
    rows, columns = np.triu_indices(norb)
    values, vectors = np.linalg.eigh(eri[rows, columns][:, rows, columns])
    is_kept = values > _LEAST_FACTOR * abs(values).max()
    factors = np.zeros((is_kept.sum(), norb, norb))
    factors[:, rows, columns] = factors[:, columns, rows] = (vectors[:, is_kept] * values[is_kept] ** 0.5).T
    levels, canonical = np.linalg.eigh(estimate_restricted_field(integrals)[1])
    n_cores = (levels < levels[: max(1, *integrals.nelec)].max() - _CORE_DEPTH)[: min(integrals.nelec)].sum()
    # The deep levels of a lattice are no cores. They repel themselves less than the given orbitals do.
    cores = canonical[:, :n_cores].T @ factors @ canonical[:, :n_cores]
    has_cores = np.einsum("kpp,kpp", cores, cores) > n_cores * np.median(np.einsum("pppp->p", eri)) / 2
    blocks = []
    for members in np.split(canonical, [n_cores], axis=1) if has_cores else [np.eye(norb)]:
        # The rotations are quicker with k as the fastest index.
        own = np.asfortranarray(members.T @ factors @ members)
        blocks.append(members @ diagonalise_jointly(own, _REPULSION_TOLERANCE))
    return fix_signs(np.hstack(blocks))


def has_real_orbitals(integrals: Integrals) -> bool:
    """Tell whether (pq|rs) = (qp|rs). Orbitals of a definite momentum lack that."""
    return all(
        np.allclose(each, other, rtol=0, atol=1e-6)
        for each, other in zip(integrals.eri, integrals.eri.swapaxes(0, 1), strict=True)
    )


def localise_integrals(integrals: Integrals, rotation: np.ndarray) -> Integrals:
    """Return the integrals over local orbitals, given as columns. Those belong to no irrep."""
    rotated = rotate_integrals(integrals, rotation)
    return replace(
        rotated,
        orbital_irreps=None,
        irrep=None,
        irrep_names=(),
        source=integrals.source | {"orbitals": "local"},
    )


def is_local(integrals: Integrals) -> bool:
    """Tell whether the orbitals were localised here, or look local.

    The measure is the median over p of (pp|pp) / sum_q |(pq|qp)|. It is near 1 for local orbitals, since the
    exchange integral of two orbitals falls with their overlap in space.
    """
    exchange = np.abs(np.einsum("pqqp->pq", integrals.eri)) + 1e-30 * np.eye(integrals.norb)
    is_stated = integrals.source.get("orbitals") == "local"
    return is_stated or bool(np.median(np.diag(exchange) / exchange.sum(axis=1)) > _LEAST_LOCALITY)


def diagonalise_jointly(matrices: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
    """Make symmetric matrices, shape ``(k, n, n)``, as diagonal as they can be together, in place.

    Jacobi rotations maximise the sum of the squared diagonal elements. Rotating p and q by t changes that by
    A (cos 4t - 1) + B sin 4t, where A = sum_k (d^2 - m^2), B = 2 sum_k d m, d = (M_pp - M_qq) / 2 and
    m = M_pq. So each goes to its best angle, 4t = atan2(B, A), whereas a gradient method would stay on the
    saddle point at which symmetric orbitals start.

    Returns:
        The product U of the rotations, shape ``(n, n)``. Each matrix M has become U^T M U.
    """
    rotation = np.eye(matrices.shape[1])
    for _ in range(_SWEEPS):
        gain = 0.0
        for pair in map(list, combinations(range(len(rotation)), 2)):
            p, q = pair
            split = (matrices[:, p, p] - matrices[:, q, q]) / 2
            mixing = matrices[:, p, q]
            cosine_weight = split @ split - mixing @ mixing
            sine_weight = 2 * split @ mixing
            if (rise := np.hypot(cosine_weight, sine_weight) - cosine_weight) > tolerance:
                angle = np.arctan2(sine_weight, cosine_weight) / 4
                givens = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
                matrices[:, :, pair] = matrices[:, :, pair] @ givens
                matrices[:, pair] = givens.T @ matrices[:, pair]
                rotation[:, pair] = rotation[:, pair] @ givens
                gain += rise
        if not gain:
            break
    return rotation


# In bohr: the distance that counts as much as a factor e in occupation.
_OCCUPATION_LENGTH = 2.0
# In bohr. Along an axis on which no two occupied orbitals lie so far apart, localising only mixes sigma
# and pi.
_LEAST_EXTENT = 1.5
_LEAST_OCCUPATION = 1e-7  # keeps the logarithm finite
_LEAST_GAP = 0.1  # in hartree; keeps the MP2 amplitudes finite


def find_split_rotation(integrals: Integrals, occupations: np.ndarray) -> np.ndarray:
    """Return the orthogonal matrix, shape ``(norb, norb)``, whose columns are the split-localised orbitals.

    A determinant's occupied and virtual orbitals are each localised among themselves. It stays what it is,
    while each excitation comes to couple to few others. Localised freely, the virtual orbitals that correlate
    well would be mixed with those that hardly do. So the logarithm of MP2's occupation counts as one more
    coordinate.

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
    density = np.diag(np.isin(np.arange(integrals.norb), occupied) * 1.0)
    fock = build_fock(integrals.h1, eri, np.array([density, density]))[0]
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
