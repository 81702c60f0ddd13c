"""Adam and SOAP on a flat vector of layers, on any device. Their state is a dictionary of flat arrays."""

from collections.abc import Sequence
from typing import Any, Protocol

from anqs_dist.ansatz.interface import Shape, count_parameters, split_layers
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.optimize import compiled_steps, portable_steps
from anqs_dist.optimize.compiled_steps import CompiledSoap
from anqs_dist.optimize.cuda_steps import CudaSoap
from anqs_dist.optimize.portable_steps import Rule, SoapLayer
from anqs_dist.threads import Team


class Optimizer(Protocol):
    """Turns gradients into steps, layer by layer. So layers can be dealt among the workers.

    Attributes:
        state: Everything that it remembers; assign into these arrays to restore it.
    """

    state: dict[str, Array]

    def __init__(self, shapes: Sequence[Shape], dtype: str, device: Device) -> None: ...

    @staticmethod
    def list_state(shapes: Sequence[Shape]) -> dict[str, Sequence[Shape]]:
        """Return the shape of each layer's part of each array of the state."""

    def compute_step(self, gradient: Array, iteration: int, team: Team) -> Array:
        """Return the direction to descend, before the learning rate. Iterations count from 1."""


class Adam:
    """Adam (arXiv:1412.6980) with its usual constants.

    The step is m / sqrt(v), for running means m of the gradient and v of its square, element by element.
    """

    def __init__(self, shapes: Sequence[Shape], dtype: str, device: Device) -> None:
        self.state = _make_zeros(self.list_state(shapes), dtype, device)
        self._advance = device.select(numba=compiled_steps, cuda=portable_steps).advance_moments

    @staticmethod
    def list_state(shapes: Sequence[Shape]) -> dict[str, Sequence[Shape]]:
        return {"mean": shapes, "square": shapes}

    def compute_step(self, gradient: Array, iteration: int, team: Team) -> Array:
        step = gradient.copy()
        self._advance(self.state["mean"], self.state["square"], step, iteration, Rule(betas=(0.9, 0.999)))
        return step


class Soap:
    """SOAP (arXiv:2409.11321): Adam in the eigenbases of each layer's gradient covariances.

    For the gradient G of a weight matrix, the rows of L and R follow the eigenvectors of running sums of
    G G^T and G^T G. The step is L^T Adam(L G R^T) R.
    """

    # It forgets quickly, since the teacher's errors shrink and move from one iteration to the next.
    rule = Rule(betas=(0.8, 0.95), limit=2.0)

    def __init__(self, shapes: Sequence[Shape], dtype: str, device: Device) -> None:
        parts = self.list_state(shapes)
        self.state = _make_zeros(parts, dtype, device)
        views = (split_layers(self.state[name], parts[name]) for name in SoapLayer._fields)
        layers = [SoapLayer(*arrays) for arrays in zip(*views, strict=True)]
        for layer in layers:
            for basis in (layer.row_basis, layer.column_basis):
                basis[:] = device.xp.eye(basis.shape[1], dtype=dtype)
        kind: Any = device.select(numba=CompiledSoap, cuda=CudaSoap)
        self._step = kind(shapes, SoapLayer(**self.state), layers, device.xp)

    @staticmethod
    def list_state(shapes: Sequence[Shape]) -> dict[str, Sequence[Shape]]:
        rows = [(stack, inputs, inputs) for stack, inputs, _ in shapes]
        columns = [(stack, outputs, outputs) for stack, _, outputs in shapes]
        return dict(zip(SoapLayer._fields, (shapes, shapes, rows, columns, rows, columns), strict=True))

    def compute_step(self, gradient: Array, iteration: int, team: Team) -> Array:
        return self._step(gradient, iteration, self.rule, team)


class NaturalSoap(Soap):
    """A natural gradient, for a Monte Carlo gradient that is scaled to local energies of unit variance.

    Such a gradient is mostly noise, whose covariance is the metric of stochastic reconfiguration. So SOAP's
    bases and second moments estimate that metric, and dividing by them in full inverts it.
    """

    rule = Rule(betas=(0.8, 0.99), damping=1e-2, period=20)


OPTIMIZERS: dict[str, type[Optimizer]] = {"soap": Soap, "adam": Adam, "natural": NaturalSoap}


def _make_zeros(parts: dict[str, Sequence[Shape]], dtype: str, device: Device) -> dict[str, Array]:
    return {name: device.xp.zeros(count_parameters(shapes), dtype=dtype) for name, shapes in parts.items()}
