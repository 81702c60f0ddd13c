"""The lowest eigenpair of a Hermitian matrix known through its products, by Davidson's method.

Each worker holds the same slice of every vector, and only dot products are added up among them. SciPy's
LOBPCG and PySCF's solver cannot work so, nor start from a product that is already known.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.device import Device
from anqs_dist.kernels.jit import compile_vector_kernel
from anqs_dist.kernels.pairs import Array

_BASIS_SIZE = 12
_LEAST_DENOMINATOR = 0.05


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
    find_direction = sums.device.select(numba=_find_direction_compiled, portable=_find_direction)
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
        residual = find_direction(xp.asarray(weights), value, basis, images, diagonal, direction)
        for attempt in range(2):
            overlaps = (basis[: count + 1] @ direction.conj()).conj()
            totals = sums.add(xp.concatenate([overlaps, residual]))
            if totals[-1].real < tolerance**2:
                return Eigenpair(value, xp.asarray(weights) @ basis[:count], converged=True)
            direction -= xp.asarray(totals[:count]) @ basis[:count]
            # Pythagoras gives the new norm without another sum, unless too little is left to trust it.
            square = totals[count].real - np.vdot(totals[:count], totals[:count]).real
            if square > 0.01 * totals[count].real:
                break
            if attempt:  # Nothing but rounding errors is left, so the basis cannot grow.
                return Eigenpair(value, xp.asarray(weights) @ basis[:count], converged=False)
        direction *= square**-0.5
        images[count] = multiply(direction)
        count, remaining = count + 1, remaining - 1
        projected[count - 1, :count] = sums.add(basis[:count] @ images[count - 1].conj())


def _find_direction(
    weights: Array, value: float, basis: Array, images: Array, diagonal: Array, out: Array
) -> Array:
    """Write the preconditioned residual to ``out``. Return the residual's squared norm, in shape (1,)."""
    residual = weights @ images[: len(weights)] - value * (weights @ basis[: len(weights)])
    out[...] = residual / (diagonal - value).clip(_LEAST_DENOMINATOR, None)
    return (residual.conj() * residual).sum(keepdims=True)


@compile_vector_kernel
def _find_direction_compiled(
    weights: np.ndarray,
    value: float,
    basis: np.ndarray,
    images: np.ndarray,
    diagonal: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    total = 0.0
    for place in range(len(out)):
        out[place] = weights[0] * (images[0, place] - value * basis[0, place])
    for row in range(1, len(weights)):
        for place in range(len(out)):
            out[place] += weights[row] * (images[row, place] - value * basis[row, place])
    for place in range(len(out)):
        total += out[place].real ** 2 + out[place].imag ** 2
        out[place] *= 1 / max(diagonal[place] - value, _LEAST_DENOMINATOR)
    return np.full(1, total)


def find_realising_phase(sum_of_squares: complex) -> complex:
    """Return the phase factor that puts most of a vector's norm, at least half, in its real part."""
    return complex(np.exp(-0.5j * np.angle(sum_of_squares)))
