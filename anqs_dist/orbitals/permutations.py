"""The symmetries that permute local orbitals, found from the integrals: a point group, or a lattice's."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from anqs_dist.orbitals.integrals import Integrals

# In hartree: integrals that agree so well count as equal.
_TOLERANCE = 3e-5
# The search ends after so many symmetries, or so many partial ones for each orbital.
_MOST_FOUND, _MOST_TRIES = 512, 1000


def find_permutations(integrals: Integrals) -> tuple[np.ndarray, np.ndarray]:
    """Return maps from the orbital p to ``signs[p]`` times the orbital ``images[p]`` that leave H as it is.

    Returns:
        The images and the signs, each of shape ``(n, norb)``. The identity comes first.
    """
    h1, eri, norb = integrals.h1, integrals.eri, integrals.norb
    # Symmetries keep both, and the second tells the relative signs of coupled orbitals.
    moduli = np.abs([h1, np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)]).transpose(1, 2, 0)
    hopping = h1 + np.einsum("pqkk->pq", eri) / 3
    order, parents = breadth_first_order(minimum_spanning_tree(1 / (abs(hopping) + 1e-7)), 0, directed=False)
    found: list[tuple[np.ndarray, np.ndarray]] = []
    for images in islice(_match_orbitals(moduli, order), _MOST_FOUND):
        moved, signs = hopping[np.ix_(images, images)], np.ones(norb)
        for p in order[1:]:
            signs[p] = signs[parents[p]] * np.copysign(1, moved[p, parents[p]] * hopping[p, parents[p]])
        found.append((images, signs))
    probe = np.random.default_rng(0).choice([-1.0, 1.0], size=(2, norb))
    found = [each for each in found if _is_symmetry(integrals, *each, probe)]
    return np.array([images for images, _ in found]), np.array([signs for _, signs in found], dtype=np.int64)


def _match_orbitals(moduli: np.ndarray, order: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the permutations that keep the matrices ``moduli[:, :, k]``, by a depth-first search."""
    norb = len(moduli)
    profiles = np.concatenate(
        [np.sort(moduli, axis=1).reshape(norb, -1), np.einsum("ppk->pk", moduli)], axis=1
    )
    stack = [(0, abs(profiles[:, None] - profiles).max(axis=2) < _TOLERANCE)]  # Whether p may go to q.
    for _ in range(_MOST_TRIES * norb):
        if not stack:
            return
        depth, allowed = stack.pop()
        if depth == norb:
            yield allowed.argmax(axis=1)
            continue
        p = order[depth]
        for q in sorted(np.flatnonzero(allowed[p]), key=lambda each: each == p):
            fits = allowed & (abs(moduli[p][:, None] - moduli[q]).max(axis=2) < _TOLERANCE)
            fits[p] = fits[:, q] = False
            fits[p, q] = True
            if fits.any(axis=1).all():
                stack.append((depth + 1, fits))


def _is_symmetry(integrals: Integrals, images: np.ndarray, signs: np.ndarray, probe: np.ndarray) -> bool:
    """Compare h, and the two-electron integrals once contracted with two vectors of random signs."""
    turned = np.zeros_like(probe)
    turned[:, images] = probe * signs
    before, after = (np.tensordot(integrals.eri, np.outer(*each)) for each in (probe, turned))
    return all(
        abs(new[np.ix_(images, images)] * np.outer(signs, signs) - old).max() < tolerance
        for old, new, tolerance in (
            (integrals.h1, integrals.h1, _TOLERANCE),
            (before, after, 10 * _TOLERANCE),
        )
    )
