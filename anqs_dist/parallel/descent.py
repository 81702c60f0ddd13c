"""Gradient descent on any ansatz, with the optimiser's layers dealt among the workers."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from anqs_dist.ansatz.interface import Ansatz, Shape, count_parameters
from anqs_dist.kernels.pairs import Array
from anqs_dist.optimize.optimizers import OPTIMIZERS
from anqs_dist.parallel.worker import Worker

OptimizerState = dict[str, np.ndarray]
"""On the host; empty before the first step. The workers' parts, end to end, make the whole."""


class Descent:
    """All the parameters, and the optimiser of this worker's layers. Both stay on the device.

    Args:
        worker: This one.
        ansatz: Gives the layers.
        parameters: On the host.
        optimizer: Its name.
        state: This worker's part, from ``split_state``.
    """

    def __init__(
        self, worker: Worker, ansatz: Ansatz, parameters: np.ndarray, optimizer: str, state: OptimizerState
    ) -> None:
        self._group = worker.group
        self._team = worker.team
        xp, rank = worker.device.xp, worker.group.rank
        dealt = [ansatz.shapes[layers] for layers in _deal_layers(ansatz.shapes, worker.group.size)]
        self._counts = [count_parameters(shapes) for shapes in dealt]
        self.own = slice(sum(self._counts[:rank]), sum(self._counts[: rank + 1]))
        self.parameters = xp.asarray(parameters)
        self._optimizer = OPTIMIZERS[optimizer](dealt[rank], ansatz.dtype, worker.device)
        for name, array in state.items():
            self._optimizer.state[name][...] = xp.asarray(array)

    def reduce(self, gradient: Array) -> Array:
        """From this worker's addition to the whole gradient, to the sum for its own layers."""
        return self._group.reduce_scatter(gradient, self._counts)

    def join(self, own: Array) -> Array:
        """From each worker's own layers to the whole vector."""
        return self._group.concatenate(own, self._counts)

    def descend(self, own_gradient: Array, *, rate: float, iteration: int) -> bool:
        """Clip the gradient to a norm of 1 and step. If it is not finite, do nothing and return False."""
        norm = math.sqrt(self._group.add(own_gradient @ own_gradient))
        if not math.isfinite(norm):
            return False
        self.step(own_gradient / norm if norm > 1 else own_gradient, rate=rate, iteration=iteration)
        return True

    def step(self, own_gradient: Array, *, rate: float, iteration: int) -> None:
        """Step along the gradient as it is."""
        step = self._optimizer.compute_step(own_gradient, iteration, self._team)
        self.parameters = self.join(self.parameters[self.own] - rate * step)

    def read_state(self) -> OptimizerState:
        """Return this worker's part of the optimiser's state. On a CPU it is no copy."""
        return {name: self._group.device.to_host(array) for name, array in self._optimizer.state.items()}


def split_state(
    state: OptimizerState, ansatz: Ansatz, optimizer: str, n_workers: int
) -> list[OptimizerState]:
    """Return each worker's part of an optimiser's state."""
    shapes = OPTIMIZERS[optimizer].list_state(ansatz.shapes)

    def cut(name: str, layers: slice) -> np.ndarray:
        start, stop = (count_parameters(shapes[name][:end]) for end in (layers.start, layers.stop))
        return state[name][start:stop]

    return [{name: cut(name, layers) for name in state} for layers in _deal_layers(ansatz.shapes, n_workers)]


def join_state(parts: Sequence[OptimizerState]) -> OptimizerState:
    """Undo ``split_state``, in a copy."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _deal_layers(shapes: Sequence[Shape], n_workers: int) -> list[slice]:
    """Give each worker consecutive layers, perhaps none, with about equally many parameters."""
    sizes = np.prod(shapes, axis=1)
    middles = np.cumsum(sizes) - sizes / 2
    edges = np.searchsorted(middles, sizes.sum() * np.arange(n_workers + 1) / n_workers)
    return [slice(start, stop) for start, stop in pairwise(edges.tolist())]
