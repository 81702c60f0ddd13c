"""What an update asks of each determinant.

Each function returns complex coefficients c, for which the optimiser descends the gradient of the sum of
Re(c) log|psi| + Im(c) phase over the batch. Vectors are one worker's rows, and are normalised over the batch.
"""

from anqs_dist.kernels import vectors as cpu_vectors
from anqs_dist.kernels.cuda import vectors as cuda_vectors
from anqs_dist.kernels.pairs import Array
from anqs_dist.parallel.group import Group


def weigh_local_energies(group: Group, amplitudes: Array, product: Array) -> Array:
    """Return the coefficients of the energy's gradient (arXiv:2408.07625), from psi and H psi:

    c_x = 2 |psi_x|^2 (E_loc(x) - E),    E_loc(x) = (H psi)_x / psi_x,    E = sum_x |psi_x|^2 E_loc(x).
    """
    weighted = amplitudes.conj() * product
    return 2 * (weighted - abs(amplitudes) ** 2 * complex(group.add(weighted.sum())))


def weigh_teacher(group: Group, amplitudes: Array, teacher: Array) -> Array:
    """Pull each log-modulus and each phase towards those of a better vector t, the *teacher*:

        c_x = w_x (e_x - sum_y w_y e_y),    e_x = log|psi_x / t_x| + i sin arg(psi_x / t_x).

    Here t is turned to psi's overall phase, the logarithm is clipped, and the weights w add up to 1. The mean
    error is taken off because a common factor does not change a state. The two errors are taken apart, so
    that an amplitude of the wrong sign turns instead of fading away. The weights go as |psi_x| + |t_x| and
    not as the squares, with which rare determinants would hardly learn.
    """
    xp, vectors = group.device.xp, group.device.select(numba=cpu_vectors, cuda=cuda_vectors)
    overlap = group.add_on_device(xp.vdot(amplitudes, teacher))
    errors, weights, sums = vectors.compare_amplitudes(amplitudes, teacher, overlap, xp)
    total_error, total_weight = group.add_on_device(sums)
    errors -= weights * (total_error / total_weight)
    errors /= total_weight.real
    return errors
