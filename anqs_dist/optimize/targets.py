"""What an update asks of each determinant.

Each function returns complex coefficients c for which the optimiser descends the gradient of
the sum of Re(c) log|psi| + Im(c) phase over the batch. Amplitudes are normalised over the batch.
"""

import numpy as np

_MAX_LOG_ERROR = 2.0


def weigh_local_energies(amplitudes: np.ndarray, product: np.ndarray) -> np.ndarray:
    """The paper's energy gradient, 2 |psi|^2 (E_loc - E), from the product of H with psi."""
    weighted = amplitudes.conj() * product
    return 2 * (weighted - np.abs(amplitudes) ** 2 * weighted.sum())


def weigh_teacher(amplitudes: np.ndarray, teacher: np.ndarray) -> np.ndarray:
    """Pull each log-modulus and each phase towards those of a better vector.

    The two errors are taken apart, so that an amplitude of the wrong sign turns instead of fading away.
    The weights go as the moduli and not as their squares, with which rare determinants would hardly learn.
    """
    own, wanted = np.abs(amplitudes), np.abs(teacher) + 1e-100
    ratios = amplitudes * teacher.conj()
    ratios *= np.exp(-1j * np.angle(ratios.sum()))
    weights = own + wanted
    weights /= weights.sum()
    errors = np.empty_like(amplitudes)
    errors.real = weights * np.log(own / wanted).clip(-_MAX_LOG_ERROR, _MAX_LOG_ERROR)
    errors.imag = weights * ratios.imag / (own * wanted)
    return errors - weights * errors.sum()
