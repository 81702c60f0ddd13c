"""Adam and SOAP on one flat vector of parameters. Their whole state is a dictionary of arrays."""

from typing import Protocol

import numpy as np
import torch

from anqs_dist.ansatz.architecture import Architecture

_EPSILON = 1e-8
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

    def compute_step(self, gradient: np.ndarray, iteration: int) -> np.ndarray:
        """Return the direction to descend, before the learning rate. Iterations count from 1."""


class Adam:
    """Adam with its usual constants."""

    def __init__(self, architecture: Architecture, dtype: str) -> None:
        self.state = {name: np.zeros(architecture.n_parameters, dtype) for name in ("mean", "square")}

    def compute_step(self, gradient: np.ndarray, iteration: int) -> np.ndarray:
        mean, square = (torch.from_numpy(self.state[name]) for name in ("mean", "square"))
        return _advance_moments(mean, square, torch.from_numpy(gradient), iteration, (0.9, 0.999)).numpy()


class Soap:
    """Adam in the eigenbases of each layer's row and column gradient covariances (arXiv:2409.11321).

    Layers of like shape are padded with zeros and stacked, so that each operation is one batched call.
    """

    def __init__(self, architecture: Architecture, dtype: str) -> None:
        self._architecture = architecture
        stacks: dict[tuple[int, int], list[int]] = {}
        for layer, (_, rows, columns) in enumerate(architecture.shapes):
            stacks.setdefault(((rows - 2) // 32, (columns - 1) // 32), []).append(layer)
        self._stacks = list(stacks.values())
        self.state = {}
        for number, layers in enumerate(self._stacks):
            _, rows, columns = np.max([architecture.shapes[layer] for layer in layers], axis=0)
            for name in ("mean", "square"):
                self.state[f"{name}.{number}"] = np.zeros((2 * len(layers), rows, columns), dtype)
            for side, size in (("row", rows), ("column", columns)):
                self.state[f"{side}_basis.{number}"] = np.tile(
                    np.eye(size, dtype=dtype), (2 * len(layers), 1, 1)
                )
                self.state[f"{side}_covariance.{number}"] = np.zeros((2 * len(layers), size, size), dtype)

    def compute_step(self, gradient: np.ndarray, iteration: int) -> np.ndarray:
        step = np.empty_like(gradient)
        gradients, steps = self._architecture.split_layers(gradient), self._architecture.split_layers(step)
        for number, layers in enumerate(self._stacks):
            stack = np.zeros_like(self.state[f"mean.{number}"])
            windows = [
                np.s_[2 * place : 2 * place + 2, : gradients[layer].shape[1], : gradients[layer].shape[2]]
                for place, layer in enumerate(layers)
            ]
            for layer, window in zip(layers, windows, strict=True):
                stack[window] = gradients[layer]
            stack = self._step_stack(number, torch.from_numpy(stack), iteration).numpy()
            for layer, window in zip(layers, windows, strict=True):
                steps[layer][...] = stack[window]
        return step

    def _step_stack(self, number: int, gradient: torch.Tensor, iteration: int) -> torch.Tensor:
        names = ("mean", "square", "row_basis", "column_basis", "row_covariance", "column_covariance")
        mean, square, rows, columns, row_covariance, column_covariance = (
            torch.from_numpy(self.state[f"{name}.{number}"]) for name in names
        )
        rotated = _advance_moments(mean, square, rows.mT @ gradient @ columns, iteration, _SOAP_BETAS)
        step = rows @ rotated.clamp_(-_MAX_STEP, _MAX_STEP) @ columns.mT

        row_covariance.baddbmm_(gradient, gradient.mT, beta=_SOAP_BETAS[1])
        column_covariance.baddbmm_(gradient.mT, gradient, beta=_SOAP_BETAS[1])
        if iteration % _BASIS_PERIOD == 0 or iteration in (1, 2, 4):
            row_turn, column_turn = _turn_basis(rows, row_covariance), _turn_basis(columns, column_covariance)
            mean.copy_(row_turn.mT @ mean @ column_turn)
            square.copy_(row_turn.square().mT @ square @ column_turn.square())
        return step


def _advance_moments(
    mean: torch.Tensor,
    square: torch.Tensor,
    gradient: torch.Tensor,
    iteration: int,
    betas: tuple[float, float],
) -> torch.Tensor:
    """Update Adam's moments in place and return its step."""
    mean.lerp_(gradient, 1 - betas[0])
    square.mul_(betas[1]).addcmul_(gradient, gradient, value=1 - betas[1])
    scale = (square / (1 - betas[1] ** iteration)).sqrt_().add_(_EPSILON).mul_(1 - betas[0] ** iteration)
    return mean / scale


def _turn_basis(basis: torch.Tensor, covariance: torch.Tensor) -> torch.Tensor:
    """Move a basis towards the eigenvectors by one step of orthogonal iteration; return old^T new.

    The ridge makes the basis stay put where the covariance is null. There an exact eigensolver would
    follow rounding errors, and runs on different numbers of workers would part at once.
    """
    scale = covariance.diagonal(dim1=1, dim2=2).sum(dim=1)[:, None, None] + 1e-30
    images = torch.baddbmm(basis, covariance / scale, basis, beta=_RIDGE)
    order = (basis * images).sum(dim=1, keepdim=True).float().argsort(dim=2, descending=True, stable=True)
    turned = torch.linalg.qr(images.take_along_dim(order, dim=2)).Q
    turn = basis.mT @ turned
    basis.copy_(turned)
    return turn
