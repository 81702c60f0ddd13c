"""Adam and SOAP on one flat vector of parameters. Their whole state is a dictionary of arrays."""

from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.kernels.jit import compile_vector_kernel
from anqs_dist.threads import Team, flush_denormals

_EPSILON = 1e-8
_ADAM_BETAS = (0.9, 0.999)
# SOAP forgets quickly, since the teacher's errors shrink and move from one iteration to the next.
_SOAP_BETAS = (0.8, 0.95)
_BASIS_PERIOD = 10
_RIDGE = 1e-3
_MAX_STEP = 2.0


class Optimizer(Protocol):
    """Turns gradients into steps.

    Attributes:
        state: Everything that it remembers; assign into these arrays to restore it.
    """

    state: dict[str, np.ndarray]

    def compute_step(self, gradient: np.ndarray, iteration: int, team: Team) -> np.ndarray:
        """Return the direction to descend, before the learning rate. Iterations count from 1."""


class Adam:
    """Adam with its usual constants."""

    def __init__(self, architecture: Architecture, dtype: str) -> None:
        self.state = {name: np.zeros(architecture.n_parameters, dtype) for name in ("mean", "square")}

    def compute_step(self, gradient: np.ndarray, iteration: int, team: Team) -> np.ndarray:
        step = gradient.copy()
        _advance_moments(self.state["mean"], self.state["square"], step, iteration, _ADAM_BETAS, np.inf)
        return step


class _Layer(NamedTuple):
    """Views of SOAP's state for one layer of both perceptrons. The moments are kept in the bases."""

    mean: np.ndarray
    square: np.ndarray
    row_basis: np.ndarray
    column_basis: np.ndarray
    row_covariance: np.ndarray
    column_covariance: np.ndarray


class Soap:
    """Adam in the eigenbases of each layer's row and column gradient covariances (arXiv:2409.11321)."""

    def __init__(self, architecture: Architecture, dtype: str) -> None:
        self._architecture, self.state = architecture, {}
        whole = architecture.shapes
        rows, columns = ([(2, shape[axis], shape[axis]) for shape in whole] for axis in (1, 2))
        views = []
        for name, shapes in zip(_Layer._fields, (whole, whole, rows, columns, rows, columns), strict=True):
            ends = np.cumsum(np.prod(shapes, axis=1))
            self.state[name] = np.zeros(ends[-1], dtype)
            views.append(list(map(np.reshape, np.split(self.state[name], ends[:-1]), shapes)))
        self._layers = [_Layer(*arrays) for arrays in zip(*views, strict=True)]
        for layer in self._layers:
            for basis in (layer.row_basis, layer.column_basis):
                basis[:] = np.eye(basis.shape[1])

    def compute_step(self, gradient: np.ndarray, iteration: int, team: Team) -> np.ndarray:
        step = gradient.copy()
        jobs = iter(list(zip(self._layers, self._architecture.split_layers(step), strict=True))[::-1])

        def advance(_thread: int) -> None:
            with flush_denormals():
                for layer, values in jobs:  # The threads share this iterator, and so the work.
                    _step_layer(layer, values, iteration)

        team.map(advance, range(team.size))
        return step


@compile_vector_kernel
def _advance_moments(
    mean: np.ndarray,
    square: np.ndarray,
    values: np.ndarray,
    iteration: int,
    betas: tuple[float, float],
    limit: float,
) -> None:
    """Update Adam's moments, and overwrite the gradient in ``values`` with the step."""
    real = values.dtype.type
    first, second, epsilon, most = real(1 - betas[0]), real(1 - betas[1]), real(_EPSILON), real(limit)
    mean_scale, square_scale = real(1 / (1 - betas[0] ** iteration)), real(1 / (1 - betas[1] ** iteration))
    for place in range(len(values)):
        mean[place] += first * (values[place] - mean[place])
        square[place] += second * (values[place] * values[place] - square[place])
        step = mean_scale * mean[place] / (np.sqrt(square_scale * square[place]) + epsilon)
        values[place] = min(max(step, -most), most)


@compile_vector_kernel
def _add_decaying(total: np.ndarray, term: np.ndarray) -> None:
    for place in range(len(total)):
        total[place] = total.dtype.type(_SOAP_BETAS[1]) * total[place] + term[place]


@compile_vector_kernel
def _step_layer(layer: _Layer, values: np.ndarray, iteration: int) -> None:
    """Overwrite a layer's gradient with its step. A layer that no prefix reached is left as it is."""
    if not values.any():
        return
    for net in range(2):
        gradient, rows, columns = values[net], layer.row_basis[net], layer.column_basis[net]
        _add_decaying(layer.row_covariance[net].ravel(), np.dot(gradient, gradient.T.copy()).ravel())
        _add_decaying(layer.column_covariance[net].ravel(), np.dot(gradient.T, gradient).ravel())
        rotated = np.dot(np.dot(rows, gradient), columns.T)
        moments = layer.mean[net].ravel(), layer.square[net].ravel()
        _advance_moments(*moments, rotated.ravel(), iteration, _SOAP_BETAS, _MAX_STEP)
        np.dot(np.dot(rows.T, rotated), columns, gradient)
    if iteration % _BASIS_PERIOD == 0 or iteration in (1, 2, 4):
        _turn_bases(layer)


@compile_vector_kernel
def _turn_bases(layer: _Layer) -> None:
    """Renew both bases, and carry the moments over to them."""
    for net in range(2):
        rows = _turn_basis(layer.row_basis[net], layer.row_covariance[net])
        columns = _turn_basis(layer.column_basis[net], layer.column_covariance[net])
        np.dot(np.dot(rows, layer.mean[net]), columns.T, layer.mean[net])
        np.dot(np.dot(rows * rows, layer.square[net]), (columns * columns).T, layer.square[net])


@compile_vector_kernel
def _turn_basis(basis: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Move a basis, stored as rows, towards the eigenvectors by one step of orthogonal iteration; return
    the new one in terms of the old.

    The ridge makes the basis stay put where the covariance is null. There an exact eigensolver would
    follow rounding errors, and runs on different numbers of workers would part at once. It also keeps the
    images well conditioned, so that Gram-Schmidt will do; LAPACK is slower at this size.
    """
    size, real = len(basis), basis.dtype.type
    images, strengths = np.dot(basis, covariance), np.empty(size, np.float32)
    scale = real(1 / (np.trace(covariance) + 1e-30))
    for row in range(size):
        for column in range(size):
            images[row, column] = scale * images[row, column] + real(_RIDGE) * basis[row, column]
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
