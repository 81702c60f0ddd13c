"""The lowest eigenpair of a Hermitian matrix known through its products, by Davidson's method.

SciPy's LOBPCG and PySCF's Davidson solver cannot start from a product that is already known, and cost more
in overhead than the few products of a training step do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.jit import compile_vector_kernel

_BASIS_SIZE = 12
_LEAST_DENOMINATOR = 0.05


class Eigenpair(NamedTuple):
    """A unit vector, its Rayleigh quotient, and whether its residual came within the tolerance."""

    value: float
    vector: np.ndarray
    converged: bool


def find_lowest_eigenpair(
    multiply: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    start: np.ndarray,
    product: np.ndarray,
    *,
    max_products: int = 400,
    tolerance: float = 1e-6,
) -> Eigenpair:
    """Improve ``start``, given its product with the matrix. The value is an upper bound at every step."""
    size = min(_BASIS_SIZE, max_products + 1)
    basis, images = np.empty((2, size, len(start)), dtype=product.dtype)
    projected = np.zeros((size, size), dtype=product.dtype)
    norm = np.linalg.norm(start)
    np.multiply(start, 1 / norm, out=basis[0])
    np.multiply(product, 1 / norm, out=images[0])
    direction = np.empty_like(basis[0])
    count, remaining, previous = 1, max_products, np.zeros(0)
    while True:
        projected[count - 1, :count] = basis[:count] @ images[count - 1].conj()
        values, vectors = np.linalg.eigh(projected[:count, :count])
        value, weights = float(values[0]), vectors[:, 0].copy()
        if not remaining:
            return Eigenpair(value, weights @ basis[:count], converged=False)
        if _find_direction(weights, value, basis, images, diagonal, direction) < tolerance:
            return Eigenpair(value, weights @ basis[:count], converged=True)
        if count == size:  # Restart from the last two estimates and the next state up.
            kept = np.linalg.qr(np.stack([weights, np.append(previous, 0), vectors[:, 1]], axis=1))[0]
            basis[:3], images[:3], count = kept.T @ basis, kept.T @ images, 3
            projected[:3, :3], weights = basis[:3].conj() @ images[:3].T, kept.conj().T @ weights
        previous = weights
        norm = np.linalg.norm(direction)
        for _ in range(2):
            direction -= (basis[:count] @ direction.conj()).conj() @ basis[:count]
            before, norm = norm, np.linalg.norm(direction)
            if norm > 0.1 * before:
                break
        np.multiply(direction, 1 / norm, out=basis[count])
        images[count] = multiply(basis[count])
        count, remaining = count + 1, remaining - 1


@compile_vector_kernel
def _find_direction(
    weights: np.ndarray,
    value: float,
    basis: np.ndarray,
    images: np.ndarray,
    diagonal: np.ndarray,
    out: np.ndarray,
) -> float:
    """Write the preconditioned residual to ``out``, and return the norm of the residual itself."""
    total = 0.0
    for place in range(len(out)):
        out[place] = weights[0] * (images[0, place] - value * basis[0, place])
    for row in range(1, len(weights)):
        for place in range(len(out)):
            out[place] += weights[row] * (images[row, place] - value * basis[row, place])
    for place in range(len(out)):
        total += out[place].real ** 2 + out[place].imag ** 2
        out[place] *= 1 / max(diagonal[place] - value, _LEAST_DENOMINATOR)
    return np.sqrt(total)


def find_realising_phase(vector: np.ndarray) -> complex:
    """Return the phase factor that puts most of a complex vector's norm, at least half, in its real part."""
    return complex(np.exp(-0.5j * np.angle(vector @ vector)))
