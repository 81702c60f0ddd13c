"""The torch network as a wave function that takes and returns NumPy or CuPy arrays."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.portable.counting import CountingSampler
from anqs_dist.ansatz.autoregressive.portable.network import Network
from anqs_dist.ansatz.autoregressive.portable.walks import compute_gradient, evaluate_amplitudes, grow_tree
from anqs_dist.ansatz.autoregressive.samplers import GumbelSampler, Leaves, Span
from anqs_dist.ansatz.autoregressive.tree import Tree
from anqs_dist.ansatz.torch_tuning import tune_torch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array


class TorchWaveFunction:
    """An ``AutoregressiveWaveFunction`` on any device.

    Args:
        architecture: The network's shape.
        masks: The symmetry masks for that architecture.
        dtype: That of the parameters, ``float32`` or ``float64``.
        device: Where its arrays live.

    Attributes:
        network: Its layers and tables, as tensors.
    """

    def __init__(self, architecture: Architecture, masks: MaskTable, dtype: str, device: Device) -> None:
        self.network = Network(architecture, masks, dtype=dtype, device=device.torch_device)
        self._device = device

    def load(self, parameters: Array) -> None:
        with tune_torch():
            self.network.load(self._device.to_torch(parameters))

    def evaluate(self, determinants: Array) -> Array:
        with tune_torch():
            return self._device.from_torch(
                evaluate_amplitudes(self.network, self._device.to_torch(determinants))
            )

    def sample(self, span: Span, *, key: int, threshold: float, cap: int, learn: bool) -> Leaves:
        sampler = GumbelSampler(self.network, span, key=key, threshold=threshold, cap=cap)
        tree = grow_tree(self.network, sampler, keep=learn)
        return self._collect(tree, sampler.scores)

    def sample_with_replacement(self, *, key: int, draws: float) -> Leaves:
        """Return the distinct determinants among so many draws; the likeliest have the lowest scores."""
        with tune_torch():
            tree = grow_tree(self.network, CountingSampler(self.network, key=key, draws=draws))
        return self._collect(tree, -tree.log_amplitudes.real)

    def compute_gradient(self, sample: Leaves, coefficients: Array) -> Array:
        with tune_torch():
            gradient = compute_gradient(self.network, sample.tree, self._device.to_torch(coefficients))
        return self._device.from_torch(gradient)

    def _collect(self, tree: Tree, scores: torch.Tensor) -> Leaves:
        words, *others = map(self._device.from_torch, (tree.determinants, tree.log_amplitudes, scores))
        return Leaves(tree, words.view(np.uint64), *others)
