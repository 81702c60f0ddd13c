"""The arithmetic of Adam and SOAP in array code. It is the readable twin of the fused kernels."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.pairs import Array

EPSILON = 1e-8
"""Added to the denominator of Adam's step."""
RIDGE = 1e-3
"""Added to the diagonal of a covariance of unit trace; see ``_turn_basis``."""


class Rule(NamedTuple):
    """How gradients become steps.

    Attributes:
        betas: The memories of Adam's two moments.
        limit: On each element of a step.
        damping: If positive, the step is mean / (square + damping), in place of Adam's mean / sqrt(square).
        period: The iterations between renewals of SOAP's bases.
    """

    betas: tuple[float, float]
    limit: float = np.inf
    damping: float = 0.0
    period: int = 10

    def renews_at(self, iteration: int) -> bool:
        """Tell whether SOAP's bases are renewed. They start far off, so the first renewals come sooner."""
        return iteration % self.period == 0 or iteration in (1, 2, 4)


class SoapLayer(NamedTuple):
    """Views of SOAP's state for one stack of matrices. Bases are stored as rows, and moments in the bases."""

    mean: Array
    square: Array
    row_basis: Array
    column_basis: Array
    row_covariance: Array
    column_covariance: Array


def advance_moments(mean: Array, square: Array, values: Array, iteration: int, rule: Rule) -> None:
    """Update Adam's moments, and overwrite the gradient in ``values`` with the step."""
    betas = rule.betas
    mean += (1 - betas[0]) * (values - mean)
    square += (1 - betas[1]) * (values * values - square)
    unbiased = square / (1 - betas[1] ** iteration)
    scale = unbiased + rule.damping if rule.damping else unbiased**0.5 + EPSILON
    values[...] = (mean / (1 - betas[0] ** iteration) / scale).clip(-rule.limit, rule.limit)


def step_layer(layer: SoapLayer, values: Array, iteration: int, rule: Rule, xp: ModuleType) -> None:
    """Overwrite a layer's gradient with its step. A layer that no sample reached is left as it is."""
    if not values.any():
        return
    for covariance, factor in ((layer.row_covariance, values), (layer.column_covariance, _flip(values))):
        covariance *= rule.betas[1]
        covariance += factor @ _flip(factor)
    rotated = layer.row_basis @ values @ _flip(layer.column_basis)
    advance_moments(layer.mean, layer.square, rotated, iteration, rule)
    values[...] = _flip(layer.row_basis) @ rotated @ layer.column_basis
    if rule.renews_at(iteration):
        rows = _turn_basis(layer.row_basis, layer.row_covariance, xp)
        columns = _turn_basis(layer.column_basis, layer.column_covariance, xp)
        layer.mean[...] = rows @ layer.mean @ _flip(columns)
        layer.square[...] = (rows * rows) @ layer.square @ _flip(columns * columns)


def _turn_basis(basis: Array, covariance: Array, xp: ModuleType) -> Array:
    """Turn a basis towards the eigenvectors by one step of orthogonal iteration, and return the turn.

    The ridge makes the basis stay put where the covariance is null. There an exact eigensolver would
    follow rounding errors, and runs on different numbers of workers would part at once.
    """
    scale = 1 / (covariance.trace(axis1=1, axis2=2)[:, None, None] + 1e-30)
    images = scale * (basis @ covariance) + RIDGE * basis
    order = xp.argsort(-(images * basis).sum(axis=2).astype(np.float32), axis=1, kind="stable")
    unitary, triangle = xp.linalg.qr(_flip(xp.take_along_axis(images, order[:, :, None], axis=1)))
    turned = _flip(unitary) * xp.sign(triangle.diagonal(axis1=1, axis2=2))[:, :, None]
    turn = turned @ _flip(basis)
    basis[...] = turned
    return turn


def _flip(matrices: Array) -> Array:
    return matrices.swapaxes(1, 2)
