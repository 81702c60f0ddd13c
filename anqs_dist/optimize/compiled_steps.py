"""The arithmetic of Adam and SOAP on the CPU: compiled twins of ``portable_steps.py``."""

from collections.abc import Sequence
from types import ModuleType

import numpy as np

from anqs_dist.ansatz.interface import Shape, split_layers
from anqs_dist.kernels.compile.jit import compile_vector_kernel, flush_denormals
from anqs_dist.optimize.portable_steps import EPSILON, RIDGE, Rule, SoapLayer
from anqs_dist.threads import Team


class CompiledSoap:
    """Turns a flat gradient into SOAP's step, with the layers shared among threads.

    Args:
        shapes: The layers.
        state: The flat arrays of SOAP's state.
        layers: Each layer's views of them.
        xp: The array module.
    """

    def __init__(
        self, shapes: Sequence[Shape], state: SoapLayer, layers: list[SoapLayer], xp: ModuleType
    ) -> None:
        self._shapes = shapes
        self._layers = layers

    def __call__(self, gradient: np.ndarray, iteration: int, rule: Rule, team: Team) -> np.ndarray:
        step, renews = gradient.copy(), rule.renews_at(iteration)
        jobs = iter(list(zip(self._layers, split_layers(step, self._shapes), strict=True))[::-1])

        def advance(_thread: int) -> None:
            with flush_denormals():
                for layer, values in jobs:  # The threads share this iterator, and so the work.
                    _step_layer(layer, values, iteration, rule, renews)

        team.map(advance, range(team.size))
        return step


@compile_vector_kernel
def advance_moments(
    mean: np.ndarray, square: np.ndarray, values: np.ndarray, iteration: int, rule: Rule
) -> None:
    """Update Adam's moments, and overwrite the gradient in ``values`` with the step."""
    real, betas = values.dtype.type, rule.betas
    first, second, epsilon, most = real(1 - betas[0]), real(1 - betas[1]), real(EPSILON), real(rule.limit)
    mean_scale, square_scale = real(1 / (1 - betas[0] ** iteration)), real(1 / (1 - betas[1] ** iteration))
    for place in range(len(values)):
        mean[place] += first * (values[place] - mean[place])
        square[place] += second * (values[place] * values[place] - square[place])
        unbiased = square_scale * square[place]
        scale = unbiased + real(rule.damping) if rule.damping else np.sqrt(unbiased) + epsilon
        step = mean_scale * mean[place] / scale
        values[place] = min(max(step, -most), most)


@compile_vector_kernel
def _add_decaying(total: np.ndarray, term: np.ndarray, memory: float) -> None:
    for place in range(len(total)):
        total[place] = total.dtype.type(memory) * total[place] + term[place]


@compile_vector_kernel
def _step_layer(layer: SoapLayer, values: np.ndarray, iteration: int, rule: Rule, renews: bool) -> None:
    if not values.any():
        return
    memory = rule.betas[1]
    for net in range(len(layer.mean)):
        gradient, rows, columns = values[net], layer.row_basis[net], layer.column_basis[net]
        _add_decaying(layer.row_covariance[net].ravel(), np.dot(gradient, gradient.T.copy()).ravel(), memory)
        _add_decaying(layer.column_covariance[net].ravel(), np.dot(gradient.T, gradient).ravel(), memory)
        rotated = np.dot(np.dot(rows, gradient), columns.T)
        moments = layer.mean[net].ravel(), layer.square[net].ravel()
        advance_moments(*moments, rotated.ravel(), iteration, rule)
        np.dot(np.dot(rows.T, rotated), columns, gradient)
    if renews:
        _turn_bases(layer)


@compile_vector_kernel
def _turn_bases(layer: SoapLayer) -> None:
    """Renew both bases, and carry the moments over to them."""
    for net in range(len(layer.mean)):
        rows = _turn_basis(layer.row_basis[net], layer.row_covariance[net])
        columns = _turn_basis(layer.column_basis[net], layer.column_covariance[net])
        np.dot(np.dot(rows, layer.mean[net]), columns.T, layer.mean[net])
        np.dot(np.dot(rows * rows, layer.square[net]), (columns * columns).T, layer.square[net])


@compile_vector_kernel
def _turn_basis(basis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The ridge keeps the images well conditioned, so Gram-Schmidt will do; LAPACK is slower at this size."""
    size, real = len(basis), basis.dtype.type
    images, strengths = np.dot(basis, covariance), np.empty(size, np.float32)
    scale = real(1 / (np.trace(covariance) + 1e-30))
    for row in range(size):
        for column in range(size):
            images[row, column] = scale * images[row, column] + real(RIDGE) * basis[row, column]
        strengths[row] = _multiply_rows(images, row, basis, row)
    turned = np.empty_like(basis)
    for row in range(size):
        strongest = strengths.argmax()
        strengths[strongest] = -1
        for earlier in range(row):
            overlap = _multiply_rows(images, strongest, turned, earlier)
            for column in range(size):
                images[strongest, column] -= overlap * turned[earlier, column]
        scale = real(1) / np.sqrt(_multiply_rows(images, strongest, images, strongest))
        for column in range(size):
            turned[row, column] = scale * images[strongest, column]
    turn = np.dot(turned, basis.T)
    for row in range(size):
        for column in range(size):
            basis[row, column] = turned[row, column]
    return turn


@compile_vector_kernel
def _multiply_rows(left: np.ndarray, row: int, right: np.ndarray, other: int) -> np.floating:
    total = left.dtype.type(0)
    for column in range(left.shape[1]):
        total += left[row, column] * right[other, column]
    return total
