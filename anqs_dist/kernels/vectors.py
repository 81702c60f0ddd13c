"""Passes over a batch's vectors on the CPU, which ``cuda/vectors.py`` mirrors.

Vectors are one worker's rows, in float64 or complex128, and sums are that worker's additions.
"""

from types import ModuleType

import numpy as np

from anqs_dist.kernels.compile.jit import compile_vector_kernel

LEAST_DENOMINATOR = 0.05
"""In hartree. It keeps Davidson's preconditioner positive, so that the direction leads downhill."""
MAX_LOG_ERROR, TINY = 2.0, 1e-100


def sum_moments(
    vector: np.ndarray, product: np.ndarray, spin_diagonal: np.ndarray, xp: ModuleType
) -> np.ndarray:
    """Return the sums of |v|^2, v* Av, s |v|^2, |v|^4, v v and v Av, for the diagonal s of S^2."""
    squares = vector.real**2 + vector.imag**2 if vector.dtype.kind == "c" else vector**2
    hermitian = (squares.sum(), np.vdot(vector, product), spin_diagonal @ squares, squares @ squares)
    return np.array([*hermitian, vector @ vector, vector @ product])


def find_direction(
    weights: np.ndarray,
    value: float,
    basis: np.ndarray,
    images: np.ndarray,
    diagonal: np.ndarray,
    xp: ModuleType,
) -> np.ndarray:
    """Write Davidson's next direction d = r / (diagonal - value), for the residual r of a Ritz vector.

    Args:
        weights: On the host: the Ritz vector's n coefficients in the basis.
        value: Its Ritz value.
        basis, images: Vectors as rows, and their products with the matrix. d becomes row n of ``basis``.
        diagonal: That of the matrix.
        xp: The array module.

    Returns:
        The overlaps of the n basis vectors and of d itself with d, and then |r|^2.
    """
    count = len(weights)
    residual = _precondition(weights, value, basis, images, diagonal, basis[count])
    return np.append((basis[: count + 1] @ basis[count].conj()).conj(), residual)


def compare_amplitudes(
    amplitudes: np.ndarray, teacher: np.ndarray, overlap: np.ndarray, xp: ModuleType
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return w e, w and the sums of both, as ``weigh_teacher`` defines them; ``overlap`` is psi* t."""
    errors, weights = _compare(amplitudes, teacher, complex(overlap / abs(overlap)))
    return errors, weights, np.array([errors.sum(), weights.sum()])


@compile_vector_kernel
def _precondition(
    weights: np.ndarray,
    value: float,
    basis: np.ndarray,
    images: np.ndarray,
    diagonal: np.ndarray,
    out: np.ndarray,
) -> float:
    total = 0.0
    for place in range(len(out)):
        out[place] = weights[0] * (images[0, place] - value * basis[0, place])
    for row in range(1, len(weights)):
        for place in range(len(out)):
            out[place] += weights[row] * (images[row, place] - value * basis[row, place])
    for place in range(len(out)):
        total += out[place].real ** 2 + out[place].imag ** 2
        out[place] *= 1 / max(diagonal[place] - value, LEAST_DENOMINATOR)
    return total


@compile_vector_kernel
def _compare(amplitudes: np.ndarray, teacher: np.ndarray, turn: complex) -> tuple[np.ndarray, np.ndarray]:
    errors, weights = np.empty_like(amplitudes), np.empty(len(amplitudes))
    for place in range(len(amplitudes)):
        psi, target = amplitudes[place], teacher[place]
        own, wanted = np.sqrt(psi.real**2 + psi.imag**2), np.sqrt(target.real**2 + target.imag**2) + TINY
        log_error = min(max(np.log(own / wanted), -MAX_LOG_ERROR), MAX_LOG_ERROR)
        sine = (psi * turn * np.conj(target)).imag / (own * wanted)
        weights[place] = own + wanted
        errors[place] = complex(weights[place] * log_error, weights[place] * sine)
    return errors, weights
