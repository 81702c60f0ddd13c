"""CPU kernels for what follows from the inverse of the Slater matrix: the gradient, and the frozen ratios.

The notation is that of ``architecture.py``.
"""

import math
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.architecture import Layers
from anqs_dist.kernels.compile.jit import compile_vector_kernel, inline_kernel
from anqs_dist.kernels.compile.lanes import LANES, add_lanes, fill, load, spread, store
from anqs_dist.kernels.cpu.packed import list_bits


class _Activations(NamedTuple):
    """A pass through the perceptron, with a row for each configuration. Inputs of layers end in a 1.

    Attributes:
        occupied: The spin orbitals of the particles.
        first_slopes, second_slopes: The derivatives of the activation.
        to_channels: W of all spin orbitals, side by side.
        channels: c, shape ``(n, 2 norb, channels)``.
        orbitals: V, padded to whole vectors.
    """

    occupied: np.ndarray
    features: np.ndarray
    inner: np.ndarray
    hidden: np.ndarray
    first_slopes: np.ndarray
    second_slopes: np.ndarray
    to_channels: np.ndarray
    channels: np.ndarray
    orbitals: np.ndarray


@compile_vector_kernel
def compute_gradient(layers: Layers, particles: np.ndarray, coefficients: np.ndarray, out: Layers) -> None:
    """Compute the gradient of sum_x coefficients[x] log|psi(x)| in the parameters.

    log|psi| = s^T J s / 4 + log|det A|. Its derivative in J is s s^T / 4, and in A it is the inverse of A^T
    (Jacobi's formula). The chain rule carries that back through the channels and the perceptron. A local
    named ``at_y`` is the derivative in y.

    Args:
        layers: The parameters.
        particles: Packed configurations, shape ``(n, words)``, at which psi is not zero.
        coefficients: Real, shape ``(n,)``.
        out: Receives the gradient.
    """
    real, count, known = layers.first.dtype, len(particles), _activate(layers, particles)
    (n_qubits, depth, columns), width, size = (
        known.orbitals.shape,
        layers.first.shape[1],
        out.orbitals.shape[2],
    )
    at_channels, at_orbitals = np.zeros_like(known.channels), np.zeros_like(known.orbitals)
    matrix, at_rows = np.zeros((size, columns), real), np.zeros((size, columns), real)
    for sample in range(count):
        for slot in range(size):
            _build_row(known, sample, known.occupied[sample, slot], matrix, slot)
        _invert(matrix)
        for slot in range(size):
            for column in range(size):
                at_rows[slot, column] = real.type(coefficients[sample]) * matrix[column, slot]
        for slot in range(size):
            qubit = known.occupied[sample, slot]
            for channel in range(depth):
                is_bias, total = channel == depth - 1, fill(matrix, 0)
                value = fill(matrix, 1 if is_bias else known.channels[sample, qubit, channel])
                for column in range(0, columns, LANES):
                    at_row, place = (
                        load(at_rows, slot * columns + column),
                        (qubit * depth + channel) * columns + column,
                    )
                    store(at_orbitals, place, load(at_orbitals, place) + value * at_row)
                    total += load(known.orbitals, place) * at_row
                if not is_bias:
                    at_channels[sample, qubit, channel] = add_lanes(total)

    out.orbitals[:] = at_orbitals[:, :, :size]
    flat = at_channels.reshape(count, n_qubits * (depth - 1))
    out.channels[:] = (known.hidden.T @ flat).reshape(width + 1, n_qubits, depth - 1).transpose(1, 0, 2)
    at_hidden = flat @ known.to_channels[:width].T
    at_second = at_hidden * known.second_slopes
    np.dot(known.inner.T, at_second, out.second)
    np.dot(
        known.features.T, (at_hidden + at_second @ layers.second[:width].T) * known.first_slopes, out.first
    )
    spins = known.features[:, :n_qubits].copy()
    np.dot(spins.T, spins * (coefficients / 4).astype(real).reshape(count, 1), out.jastrow)


@compile_vector_kernel
def compute_ratios(
    layers: Layers, jastrow: np.ndarray, particles: np.ndarray, pairs: np.ndarray, out: np.ndarray
) -> None:
    """Compute ``FrozenRatios.singles``: T[i, a] = G[a, i] exp(f_a - f_i) / E[i, a], where G = Phi A^-1.

    f_q is what a particle in q adds to the Jastrow exponent, given all the other particles.

    Args:
        layers: The parameters.
        jastrow: That of ``fused.Weights``.
        particles: Packed configurations, shape ``(n, words)``, at which psi is not zero.
        pairs: E.
        out: Receives T. It must hold zeros.
    """
    real, known = layers.first.dtype, _activate(layers, particles)
    (n_qubits, _, columns), size = known.orbitals.shape, out.shape[1]
    matrix, fields = np.zeros((size, columns), real), np.zeros(n_qubits, real)
    row, ratios, scales = np.zeros((1, columns), real), np.zeros(columns, real), np.zeros(size, real)
    for sample in range(len(particles)):
        occupied = known.occupied[sample]
        for a in range(n_qubits):
            fields[a] = jastrow[a, a] * (known.features[sample, a] < 0)
        for slot in range(size):
            _build_row(known, sample, occupied[slot], matrix, slot)
            for a in range(n_qubits):
                fields[a] += jastrow[occupied[slot], a]
        _invert(matrix)
        for slot in range(size):
            scales[slot] = math.exp(-fields[occupied[slot]])
        for a in range(n_qubits):
            if known.features[sample, a] > 0:
                continue
            _build_row(known, sample, a, row, 0)
            for column in range(0, columns, LANES):
                total = fill(matrix, 0)
                for inner in range(size):
                    total += spread(row, inner) * load(matrix, inner * columns + column)
                store(ratios, column, total)
            factor = math.exp(fields[a])
            for slot in range(size):
                ratio = ratios[slot] * factor * scales[slot] / pairs[occupied[slot], a & 1, a >> 1]
                out[sample, slot, a & 1, a >> 1] = ratio


@compile_vector_kernel
def _activate(layers: Layers, particles: np.ndarray) -> _Activations:
    real, count = layers.first.dtype, len(particles)
    (n_qubits, depth, size), width = layers.orbitals.shape, layers.first.shape[1]
    occupied, features = np.empty((count, size), np.int64), np.ones((count, len(layers.first)), real)
    for sample in range(count):
        features[sample, :n_qubits] = -1
        for slot in range(list_bits(particles, sample, occupied[sample])):
            features[sample, occupied[sample, slot]] = 1
        for up in range(0, n_qubits, 2):
            features[sample, n_qubits + up // 2] = features[sample, up] * features[sample, up + 1]
    inner = np.zeros((count, width + 1), real)
    inner[:, width] = 1
    first_slopes = _add_and_differentiate(features @ layers.first, inner)
    hidden = inner.copy()
    second_slopes = _add_and_differentiate(inner @ layers.second, hidden)
    to_channels = layers.channels.transpose(1, 0, 2).copy().reshape(width + 1, n_qubits * (depth - 1))
    channels = (hidden @ to_channels).reshape(count, n_qubits, depth - 1)
    orbitals = np.zeros((n_qubits, depth, -(-size // LANES) * LANES), real)
    orbitals[:, :, :size] = layers.orbitals
    return _Activations(
        occupied, features, inner, hidden, first_slopes, second_slopes, to_channels, channels, orbitals
    )


@compile_vector_kernel
def _add_and_differentiate(inputs: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Add f(inputs) to ``out``. Overwrite the inputs with the derivative f'(inputs), and return them."""
    zero, one, quarter = inputs.dtype.type(0), inputs.dtype.type(1), inputs.dtype.type(0.25)
    for row in range(len(inputs)):
        for unit in range(inputs.shape[1]):
            base = max(one + quarter * min(inputs[row, unit], zero), zero)
            out[row, unit] += max(inputs[row, unit], zero) + base * base * base * base - one
            inputs[row, unit] = base * base * base
    return inputs


@inline_kernel
def _build_row(known: _Activations, sample: int, qubit: int, out: np.ndarray, row: int) -> None:
    """Write Phi[qubit] of a configuration into a padded row."""
    n_qubits, depth, columns = known.orbitals.shape
    first = (sample * n_qubits + qubit) * (depth - 1)
    for column in range(0, columns, LANES):
        start = qubit * depth * columns + column
        total = load(known.orbitals, start + (depth - 1) * columns)
        for channel in range(depth - 1):
            total += spread(known.channels, first + channel) * load(known.orbitals, start + channel * columns)
        store(out, row * columns + column, total)


@compile_vector_kernel
def _invert(matrix: np.ndarray) -> None:
    """Gauss-Jordan elimination in place, with partial pivoting. LAPACK is slower at this size."""
    (size, columns), one = matrix.shape, matrix.dtype.type(1)
    pivots, lead = np.empty(size, np.int64), np.empty(columns, matrix.dtype)
    for step in range(size):
        pivot, largest = step, abs(matrix[step, step])
        for row in range(step + 1, size):
            if abs(matrix[row, step]) > largest:
                pivot, largest = row, abs(matrix[row, step])
        pivots[step], scale = pivot, one / matrix[pivot, step]
        for column in range(0, columns, LANES):
            store(lead, column, fill(matrix, scale) * load(matrix, pivot * columns + column))
            store(matrix, pivot * columns + column, load(matrix, step * columns + column))
        lead[step] = scale
        for row in range(size):
            factor = matrix[row, step]
            for column in range(0, columns, LANES):
                place = row * columns + column
                store(matrix, place, load(matrix, place) - fill(matrix, factor) * load(lead, column))
            matrix[row, step] = -factor * scale
        for column in range(0, columns, LANES):
            store(matrix, step * columns + column, load(lead, column))
    for step in range(size - 1, -1, -1):
        for row in range(size):
            matrix[row, step], matrix[row, pivots[step]] = matrix[row, pivots[step]], matrix[row, step]
