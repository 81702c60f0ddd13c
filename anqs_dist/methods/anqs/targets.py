"""What an update asks of each determinant.

Each function returns complex coefficients c, for which the optimiser descends the gradient of the sum of
Re(c) log|psi| + Im(c) phase over the batch. Vectors are one worker's rows, and are normalised over the batch.
"""

from types import ModuleType

import numpy as np

from anqs_dist.kernels.jit import compile_vector_kernel
from anqs_dist.kernels.pairs import Array
from anqs_dist.parallel.group import Group

_MAX_LOG_ERROR = 2.0
_TINY = 1e-100


def weigh_local_energies(group: Group, amplitudes: Array, product: Array) -> Array:
    """The paper's energy gradient, c = 2 |psi|^2 (E_loc - E), from the product of H with psi."""
    weighted = amplitudes.conj() * product
    return 2 * (weighted - abs(amplitudes) ** 2 * complex(group.add(weighted.sum())))


def weigh_teacher(group: Group, amplitudes: Array, teacher: Array) -> Array:
    r"""Pull each log-modulus and each phase towards those of a better vector t.

    .. math:: c_x = w_x (e_x - \sum_y w_y e_y), \quad e_x = \log|\psi_x / t_x| + i \sin\arg(\psi_x / t_x)

    Here t is turned to psi's overall phase, the logarithm is clipped, and the weights w add up to 1. The two
    errors are taken apart, so that an amplitude of the wrong sign turns instead of fading away. The weights
    go as :math:`|\psi_x| + |t_x|` and not as the squares, with which rare determinants would hardly learn.
    """
    xp = group.device.xp
    overlap = complex(group.add((amplitudes.conj() * teacher).sum()))
    compare = group.device.select(numba=_compare_compiled, portable=_compare)
    errors, weights = compare(amplitudes, teacher, overlap / abs(overlap), xp)
    total_error, total_weight = group.add(xp.stack([errors.sum(), weights.sum()])).tolist()
    errors -= weights * (total_error / total_weight)
    errors *= 1 / total_weight
    return errors


def _compare(amplitudes: Array, teacher: Array, turn: complex, xp: ModuleType) -> tuple[Array, Array]:
    """Return the errors times their weights, and the weights, which are not yet normalised."""
    own, wanted = abs(amplitudes), abs(teacher) + _TINY
    log_errors = xp.log(own / wanted).clip(-_MAX_LOG_ERROR, _MAX_LOG_ERROR)
    sines = (amplitudes * turn * teacher.conj()).imag / (own * wanted)
    return (own + wanted) * (log_errors + 1j * sines), own + wanted


def _compare_compiled(
    amplitudes: Array, teacher: Array, turn: complex, xp: ModuleType
) -> tuple[Array, Array]:
    return _fill_errors(amplitudes, teacher, turn)


@compile_vector_kernel
def _fill_errors(amplitudes: np.ndarray, teacher: np.ndarray, turn: complex) -> tuple[np.ndarray, np.ndarray]:
    errors, weights = np.empty_like(amplitudes), np.empty(len(amplitudes))
    for place in range(len(amplitudes)):
        psi, target = amplitudes[place], teacher[place]
        own, wanted = np.sqrt(psi.real**2 + psi.imag**2), np.sqrt(target.real**2 + target.imag**2) + _TINY
        log_error = min(max(np.log(own / wanted), -_MAX_LOG_ERROR), _MAX_LOG_ERROR)
        sine = (psi * turn * np.conj(target)).imag / (own * wanted)
        weights[place] = own + wanted
        errors[place] = complex(weights[place] * log_error, weights[place] * sine)
    return errors, weights
