"""The lowest eigenpair of a Hermitian matrix A known through its products, by Davidson's method.

Each step takes the lowest eigenpair (E, v) of A within a small basis, and adds to that basis the direction

    d_i = r_i / (A_ii - E),    r = A v - E v,

which would be the first-order correction to v if A were diagonal beyond it.

Each worker holds the same slice of every vector, and only dot products are added up among them. SciPy's
LOBPCG and PySCF's solver cannot work so, nor start from a product that is already known.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels import vectors as cpu_vectors
from anqs_dist.kernels.cuda import vectors as cuda_vectors
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array

# The basis and its products take twice so many vectors of memory. A full one is cut back to three.
_BASIS_SIZE = 12


class Sums(Protocol):
    """The workers that hold the slices; a ``Group`` is such."""

    device: Device

    def add(self, array: Array) -> np.ndarray:
        """Return the sum over the workers, on the host."""

    def agree(self, array: np.ndarray) -> np.ndarray:
        """Return the first worker's array."""


class Guess(NamedTuple):
    """Slices of a vector v and of A v, with v* v and v* A v summed over all workers."""

    vector: Array
    product: Array
    square: float
    energy: float


class Eigenpair(NamedTuple):
    """A slice of a unit vector, its Rayleigh quotient, and whether its residual came within the tolerance."""

    value: float
    vector: Array
    converged: bool


def find_lowest_eigenpair(
    sums: Sums,
    multiply: Callable[[Array], Array],
    diagonal: Array,
    start: Guess,
    *,
    max_products: int = 400,
    tolerance: float = 1e-6,
) -> Eigenpair:
    """Improve a vector towards the lowest eigenvector. The value is an upper bound at every step.

    Args:
        sums: The workers, all of which must make this call.
        multiply: From a slice of a vector to the same slice of its product with the matrix.
        diagonal: A slice of the matrix's diagonal.
        start: The first vector, in any normalisation.
        max_products: The most calls of ``multiply``.
        tolerance: On the norm of the residual.
    """
    xp = sums.device.xp
    find_direction = sums.device.select(numba=cpu_vectors, cuda=cuda_vectors).find_direction
    size = min(_BASIS_SIZE, max_products + 1)
    vector, product, square, energy = start
    basis, images = xp.empty((2, size, len(vector)), dtype=product.dtype)
    projected = np.zeros((size, size), dtype=product.dtype)
    xp.multiply(vector, square**-0.5, out=basis[0])
    xp.multiply(product, square**-0.5, out=images[0])
    projected[0, 0] = energy / square
    count, remaining, previous = 1, max_products, np.zeros(0)
    while True:
        values, vectors = np.linalg.eigh(projected[:count, :count])
        value, weights = float(values[0]), vectors[:, 0]
        lead = weights[np.abs(weights).argmax()]
        weights = weights * (abs(lead) / lead)  # On another processor, LAPACK might choose another sign.
        if not remaining:
            return Eigenpair(value, xp.asarray(weights) @ basis[:count], converged=False)
        if count == size:  # Restart from the last two estimates and the next state up.
            kept = sums.agree(
                np.linalg.qr(np.stack([weights, np.append(previous, 0), vectors[:, 1]], axis=1))[0]
            )
            turn, count = xp.asarray(kept.T), 3
            basis[:3], images[:3] = turn @ basis, turn @ images
            projected[:3, :3], weights = sums.add(basis[:3].conj() @ images[:3].T), kept.conj().T @ weights
        previous, direction = weights, basis[count]
        *overlaps, square, residual = sums.add(find_direction(weights, value, basis, images, diagonal, xp))
        if residual.real < tolerance**2:
            return Eigenpair(value, xp.asarray(weights) @ basis[:count], converged=True)
        # Pythagoras gives the new norm without another sum, unless too little is left to trust it.
        if (left := square.real - np.vdot(overlaps, overlaps).real) <= 0.01 * square.real:
            direction -= xp.asarray(overlaps) @ basis[:count]
            *overlaps, square = sums.add((basis[: count + 1] @ direction.conj()).conj())
            if (left := square.real - np.vdot(overlaps, overlaps).real) <= 0.01 * square.real:
                # Nothing but rounding errors is left, so the basis cannot grow.
                return Eigenpair(value, xp.asarray(weights) @ basis[:count], converged=False)
        direction[...] = xp.asarray(np.append(np.negative(overlaps), 1) * left**-0.5) @ basis[: count + 1]
        images[count] = multiply(direction)
        count, remaining = count + 1, remaining - 1
        projected[count - 1, :count] = sums.add(basis[:count] @ images[count - 1].conj())


def find_realising_phase(sum_of_squares: complex) -> complex:
    """Return the phase factor t that puts most of a vector's norm, at least half, in its real part.

    As |Re(t v)|^2 = (|v|^2 + Re(t^2 sum_i v_i^2)) / 2, that t makes t^2 sum_i v_i^2 real and positive.
    """
    return complex(np.exp(-0.5j * np.angle(sum_of_squares)))


# The lowest few eigenpairs of a Hermitian matrix A, by Davidson's method and Hotelling's deflation.
#
# With the eigenvectors v_j below it known, the next one is the lowest of
#
#     A + sum_j (ceiling - value_j) |v_j><v_j|,
#
# in which they have been lifted to a ceiling. Each vector that is found joins the others in a Rayleigh-Ritz
# step. So they stay orthonormal, degenerate ones too, and the k-th value stays an upper bound of A's k-th.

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
