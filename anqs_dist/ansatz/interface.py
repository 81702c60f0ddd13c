"""What the engine needs from a wave function with parameters."""

import math
from collections.abc import Sequence
from typing import Any, Protocol, TypeAlias

from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array

Shape: TypeAlias = tuple[int, int, int]
"""A layer is a stack of weight matrices: (matrices, inputs, outputs)."""


class WaveFunction(Protocol):
    """An ansatz at work on one device, where all its arrays live."""

    def load(self, parameters: Array) -> None:
        """Take a new flat vector of parameters."""

    def evaluate(self, determinants: Array) -> Array:
        """Return psi in complex128 or float64, for packed determinants of shape ``(n, words)``."""

    def compute_gradient(self, sample: Any, coefficients: Array) -> Array:
        """Return the flat gradient of the sum of Re(c) log|psi| + Im(c) phase over a sample.

        How to sample depends on the ansatz, so ``sample`` is whatever its own sampler returned.
        """


class Ansatz(Protocol):
    """All that defines a wave function but its parameters. It is small, and travels to the workers."""

    @property
    def dtype(self) -> str:
        """That of the parameters: ``float32`` or ``float64``."""

    @property
    def shapes(self) -> Sequence[Shape]:
        """The layers, in their order in the flat vector of parameters."""

    def build(self, device: Device) -> WaveFunction:
        """Return the fastest implementation for a device."""


def count_parameters(shapes: Sequence[Shape]) -> int:
    """Return the length of the flat vector that holds these layers."""
    return sum(map(math.prod, shapes))


def split_layers(vector: Array, shapes: Sequence[Shape]) -> list[Array]:
    """Return a view of each layer of a flat vector."""
    layers, start = [], 0
    for shape in shapes:
        stop = start + math.prod(shape)
        layers.append(vector[start:stop].reshape(shape))
        start = stop
    return layers
