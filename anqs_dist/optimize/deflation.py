"""The lowest few eigenpairs of a Hermitian matrix A, by Davidson's method and Hotelling's deflation.

With the eigenvectors v_j below it known, the next one is the lowest of

    A + sum_j (ceiling - value_j) |v_j><v_j|,

in which they have been lifted to a ceiling. Each vector that is found joins the others in a Rayleigh-Ritz
step. So they stay orthonormal, degenerate ones too, and the k-th value stays an upper bound of A's k-th.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array
from anqs_dist.optimize.davidson import Guess, Sums, find_lowest_eigenpair

# In hartree, above the vector that is sought. Any lift will do; a small one slows the convergence.
_LIFT = 1.0
# A unit vector that adds less than this to the others' span adds only rounding errors.
_LEAST_CHANGE = 1e-9


class _RitzPairs(NamedTuple):
    """Rising values, with slices of the orthonormal vectors and of their products with A, as rows."""

    values: np.ndarray
    vectors: Array
    images: Array


def find_lowest_eigenvectors(
    sums: Sums,
    multiply: Callable[[Array], Array],
    diagonal: Array,
    starts: Array,
    *,
    max_products: int,
    tolerance: float,
) -> tuple[Array, bool]:
    """Improve some vectors towards the lowest eigenvectors.

    Args:
        sums: The workers, all of which must make this call.
        multiply: From a slice of a vector to the same slice of its product with the matrix.
        diagonal: A slice of the matrix's diagonal, shape ``(n,)``.
        starts: Slices of linearly independent vectors, shape ``(roots, n)``.
        max_products: The most steps of Davidson's method for each root.
        tolerance: On the norm of each residual.

    Returns:
        Slices of the orthonormal vectors by rising eigenvalue, shape ``(roots, n)``; and whether each search
        came within the tolerance.
    """
    xp, count, converged = sums.device.xp, len(starts), True
    for _ in range(2):  # The second pass mends what rounding leaves of the first.
        squares, axes = np.linalg.eigh(sums.add(starts.conj() @ starts.T))
        starts = xp.asarray(sums.agree((axes * squares**-0.5).T)) @ starts
    ritz = _rotate(sums, starts, xp.stack([multiply(vector) for vector in starts]), count)
    for root in range(count):
        lower, lifts = ritz.vectors[:root], ritz.values[root] + _LIFT - ritz.values[:root]
        found = find_lowest_eigenpair(
            sums,
            partial(_multiply_lifted, sums, multiply, lower, lifts) if root else multiply,
            diagonal + xp.asarray(lifts) @ xp.abs(lower) ** 2 if root else diagonal,
            Guess(ritz.vectors[root], ritz.images[root], 1.0, ritz.values[root]),
            max_products=max_products,
            tolerance=tolerance,
        )
        converged, new = converged and found.converged, found.vector
        for _ in range(2):
            new = new - xp.asarray(sums.add(ritz.vectors.conj() @ new)) @ ritz.vectors
        if (change := float(sums.add(xp.vdot(new, new)).real) ** 0.5) > _LEAST_CHANGE:
            new /= change
            vectors = xp.concatenate([ritz.vectors, new[None]])
            ritz = _rotate(sums, vectors, xp.concatenate([ritz.images, multiply(new)[None]]), count)
    return ritz.vectors, converged


def _multiply_lifted(
    sums: Sums, multiply: Callable[[Array], Array], lower: Array, lifts: np.ndarray, vector: Array
) -> Array:
    return multiply(vector) + sums.device.xp.asarray(lifts * sums.add(lower.conj() @ vector)) @ lower


def _rotate(sums: Sums, vectors: Array, images: Array, count: int) -> _RitzPairs:
    """Return the lowest ``count`` Ritz pairs in the span of orthonormal vectors."""
    values, weights = np.linalg.eigh(sums.add(vectors.conj() @ images.T))
    turn = sums.device.xp.asarray(sums.agree(weights[:, :count].T.copy()))
    return _RitzPairs(sums.agree(values[:count]), turn @ vectors, turn @ images)
