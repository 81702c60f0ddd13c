"""Backpropagation through the backflow network, on the CPU."""

import numpy as np

from anqs_dist.ansatz.backflow.architecture import CHANNELS, Layers
from anqs_dist.kernels.cpu.packed import list_bits
from anqs_dist.kernels.jit import compile_vector_kernel


@compile_vector_kernel
def compute_gradient(layers: Layers, particles: np.ndarray, coefficients: np.ndarray, out: Layers) -> None:
    """Compute the gradient of sum_x coefficients[x] log|psi(x)| in the parameters.

    In the notation of ``architecture.py``, log|psi| = s^T J s / 4 + log|det A|. Its derivative in J is
    s s^T / 4, and in A it is the inverse of A^T (Jacobi's formula). The chain rule carries that back through
    the channels and the perceptron. A local named ``at_y`` is the derivative in y.

    Args:
        layers: The parameters.
        particles: Packed configurations, shape ``(n, words)``, at which psi is not zero.
        coefficients: Real, shape ``(n,)``.
        out: Receives the gradient. It must hold zeros.
    """
    real, count = layers.first.dtype, len(particles)
    n_qubits, width, size = len(layers.jastrow), layers.first.shape[1], layers.orbitals.shape[2]
    occupied, features = np.empty((count, size), np.int64), np.ones((count, len(layers.first)), real)
    for sample in range(count):
        features[sample, :n_qubits] = -1
        for slot in range(list_bits(particles, sample, occupied[sample])):
            features[sample, occupied[sample, slot]] = 1
        for up in range(0, n_qubits, 2):
            features[sample, n_qubits + up // 2] = features[sample, up] * features[sample, up + 1]
    inner = np.zeros((count, width + 1), real)
    inner[:, width] = 1
    first_slopes = _add_activated(features @ layers.first, inner)
    hidden = inner.copy()
    second_slopes = _add_activated(inner @ layers.second, hidden)
    to_channels = layers.channels.transpose(1, 0, 2).copy().reshape(width + 1, n_qubits * CHANNELS)
    channels = (hidden @ to_channels).reshape(count, n_qubits, CHANNELS)

    at_channels, matrix = np.zeros_like(channels), np.empty((size, size), real)
    for sample in range(count):
        for slot, qubit in enumerate(occupied[sample]):
            for column in range(size):
                matrix[column, slot] = layers.orbitals[qubit, CHANNELS, column]
                for channel in range(CHANNELS):
                    matrix[column, slot] += (
                        channels[sample, qubit, channel] * layers.orbitals[qubit, channel, column]
                    )
        _invert(matrix)  # It held A^T.
        coefficient = real.type(coefficients[sample])
        for slot, qubit in enumerate(occupied[sample]):
            for column in range(size):
                matrix[slot, column] *= coefficient
                out.orbitals[qubit, CHANNELS, column] += matrix[slot, column]
            for channel in range(CHANNELS):
                value, total = channels[sample, qubit, channel], real.type(0)
                for column in range(size):
                    out.orbitals[qubit, channel, column] += value * matrix[slot, column]
                    total += layers.orbitals[qubit, channel, column] * matrix[slot, column]
                at_channels[sample, qubit, channel] = total

    flat = at_channels.reshape(count, n_qubits * CHANNELS)
    out.channels[:] = (hidden.T @ flat).reshape(width + 1, n_qubits, CHANNELS).transpose(1, 0, 2)
    at_hidden = flat @ to_channels[:width].T
    at_second = at_hidden * second_slopes
    np.dot(inner.T, at_second, out.second)
    np.dot(features.T, (at_hidden + at_second @ layers.second[:width].T) * first_slopes, out.first)
    spins = features[:, :n_qubits].copy()
    np.dot(spins.T, spins * (coefficients / 4).astype(real).reshape(count, 1), out.jastrow)


@compile_vector_kernel
def _add_activated(inputs: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Add f(inputs) to ``out``. Overwrite the inputs with the derivative f'(inputs), and return them."""
    zero, one, quarter = inputs.dtype.type(0), inputs.dtype.type(1), inputs.dtype.type(0.25)
    for row in range(len(inputs)):
        for unit in range(inputs.shape[1]):
            base = max(one + quarter * min(inputs[row, unit], zero), zero)
            out[row, unit] += max(inputs[row, unit], zero) + base * base * base * base - one
            inputs[row, unit] = base * base * base
    return inputs


@compile_vector_kernel
def _invert(matrix: np.ndarray) -> None:
    """Gauss-Jordan elimination in place, with partial pivoting. LAPACK is slower at this size."""
    size = len(matrix)
    pivots, lead = np.empty(size, np.int64), np.empty(size, matrix.dtype)
    for step in range(size):
        pivot = step
        for row in range(step + 1, size):
            pivot = row if abs(matrix[row, step]) > abs(matrix[pivot, step]) else pivot
        pivots[step], scale = pivot, matrix.dtype.type(1) / matrix[pivot, step]
        matrix[pivot, step] = 1
        for column in range(size):
            lead[column] = scale * matrix[pivot, column]
            matrix[pivot, column] = matrix[step, column]
        for row in range(size):
            factor, matrix[row, step] = matrix[row, step], 0
            for column in range(size):
                matrix[row, column] -= factor * lead[column]
        for column in range(size):
            matrix[step, column] = lead[column]
    for step in range(size - 1, -1, -1):
        for row in range(size):
            matrix[row, step], matrix[row, pivots[step]] = matrix[row, pivots[step]], matrix[row, step]
