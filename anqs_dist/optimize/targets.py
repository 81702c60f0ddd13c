"""What an update asks of each determinant.

Each function returns complex coefficients c for which the optimiser descends the gradient of
the sum of Re(c) log|psi| + Im(c) phase over the batch. Amplitudes are normalised over the batch.
"""

import numpy as np

POWER = 1.0
CLIP = 1.0


def weigh_local_energies(amplitudes: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The paper's energy gradient, 2 |psi|^2 (E_loc - E), from the product of H with psi."""
    weighted = amplitudes.conj() * product
    return 2 * (weighted - np.abs(amplitudes) ** 2 * weighted.sum())


def weigh_teacher(amplitudes: np.ndarray, teacher: np.ndarray) -> np.ndarray:
    """Pull each amplitude towards a better vector's, by its relative error shrunk to at most 1.

    The weights go as |psi| and not as |psi|^2, with which rare determinants would hardly learn.
    """
    overlap = np.vdot(teacher, amplitudes)
    errors = 1 - teacher * (overlap / abs(overlap)) / amplitudes
    errors /= np.maximum(np.abs(errors) / CLIP, 1)
    weights = np.abs(amplitudes) ** POWER
    weights /= weights.sum()
    errors *= weights
    return errors - weights * errors.sum()
