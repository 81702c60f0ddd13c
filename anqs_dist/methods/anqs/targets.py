"""What an update asks of each determinant.

Each function returns complex coefficients c for which the optimiser descends the gradient of
the sum of Re(c) log|psi| + Im(c) phase over the batch. Amplitudes are normalised over the batch.
"""

import numpy as np

from anqs_dist.kernels.jit import compile_vector_kernel

_MAX_LOG_ERROR = 2.0


def weigh_local_energies(amplitudes: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The paper's energy gradient, 2 |psi|^2 (E_loc - E), from the product of H with psi."""
    weighted = amplitudes.conj() * product
    return 2 * (weighted - np.abs(amplitudes) ** 2 * weighted.sum())


@compile_vector_kernel
def weigh_teacher(amplitudes: np.ndarray, teacher: np.ndarray) -> np.ndarray:
    """Pull each log-modulus and each phase towards those of a better vector.

    The two errors are taken apart, so that an amplitude of the wrong sign turns instead of fading away.
    The weights go as the moduli and not as their squares, with which rare determinants would hardly learn.
    """
    overlap = 0j
    for place in range(len(amplitudes)):
        overlap += np.conj(amplitudes[place]) * teacher[place]
    turn, total_weight, total_error = overlap / abs(overlap), 0.0, 0j
    errors, weights = np.empty_like(amplitudes), np.empty(len(amplitudes))
    for place in range(len(amplitudes)):
        psi, target = amplitudes[place], teacher[place]
        own, wanted = np.sqrt(psi.real**2 + psi.imag**2), np.sqrt(target.real**2 + target.imag**2) + 1e-100
        log_error = min(max(np.log(own / wanted), -_MAX_LOG_ERROR), _MAX_LOG_ERROR)
        sine = (psi * turn * np.conj(target)).imag / (own * wanted)
        weights[place] = own + wanted
        errors[place] = complex(weights[place] * log_error, weights[place] * sine)
        total_weight, total_error = total_weight + weights[place], total_error + errors[place]
    scale = 1 / total_weight
    for place in range(len(amplitudes)):
        errors[place] = scale * (errors[place] - scale * weights[place] * total_error)
    return errors
