"""One level of the network, forwards and backwards, in torch.

A layer's *deltas* are the derivatives of the loss in its outputs, before the activation. The backward pass is
written out rather than left to autograd: it reuses the sampler's activations, and stochastic reconfiguration
needs each layer's inputs and deltas apart.
"""

from collections.abc import Iterator

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE, Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.portable.gumbel import perturb_children
from anqs_dist.ansatz.autoregressive.samplers import Perturbed
from anqs_dist.ansatz.autoregressive.tree import Activations, Prefixes


class Network:
    """The parameters and the tables of one ansatz, on one device.

    Args:
        architecture: The network's shape.
        masks: The symmetry masks for that architecture.
        dtype: That of the parameters, ``float32`` or ``float64``.
        device: torch's name for it.

    Attributes:
        transitions: For each level, its table of ``MaskTable``.
        value_words: For each level, each value as a packed determinant; int64, shape ``(values, words)``.
    """

    def __init__(self, architecture: Architecture, masks: MaskTable, *, dtype: str, device: str) -> None:
        self.architecture = architecture
        self.dtype = getattr(torch, dtype)
        self.device = device
        levels = range(len(architecture.qudits))
        self.transitions = [self.upload(table) for table in masks.transitions]
        self._value_inputs = self.upload(2.0 * architecture.list_value_bits(0) - 1, self.dtype)
        self._evaluated = [self.upload(marks) for marks in masks.mark_choices(architecture.skip_forced)]
        self.value_words = [self.upload(architecture.pack_values(k).view(np.int64)) for k in levels]
        self._log_masks = [
            self.upload(np.where(table < 0, -np.inf, 0), self.dtype) for table in masks.transitions
        ]
        self._parameters = torch.zeros(architecture.n_parameters, dtype=self.dtype, device=device)
        layers = architecture.split_layers(self._parameters)
        self._weights = [layer[:, :-1] for layer in layers]
        self._biases = [layer[:, -1:] for layer in layers]

    def upload(self, array: np.ndarray, dtype: torch.dtype | None = None) -> torch.Tensor:
        """Copy a host array to the network's device."""
        return torch.tensor(array, dtype=dtype, device=self.device)

    def load(self, parameters: torch.Tensor) -> None:
        """Take new parameters."""
        self._parameters.copy_(parameters)
        for weights in self._weights[1::3]:  # The residual connection: h W + h = h (W + 1).
            weights.diagonal(dim1=1, dim2=2).add_(1)

    def forward(
        self, level: int, paths: torch.Tensor, states: torch.Tensor
    ) -> tuple[Activations, torch.Tensor, torch.Tensor]:
        """Compute p(value | prefix) = softmax(2 a) over the allowed values, and the phases phi.

        The paper also subtracts the mean of the log-amplitudes a, which the softmax cancels exactly.

        Args:
            level: The one that decides the next qudit.
            paths: The prefixes as their qudit values, shape ``(n, level)``.
            states: Their rows in the level's mask table, shape ``(n,)``.

        Returns:
            The activations; the phases in units of pi, shape ``(rows, values)``; and each prefix's row in
            both. Skipped prefixes share row 0.
        """
        evaluated = self._evaluated[level].index_select(0, states)
        rows = evaluated.cumsum(dim=0).mul_(evaluated)
        sources = torch.cat([rows.new_zeros(1), evaluated.nonzero().ravel()])
        if level and len(paths):
            values = paths.index_select(0, sources).ravel()
            inputs = self._value_inputs.index_select(0, values).view(len(sources), -1)
        else:
            inputs = self._value_inputs.new_ones((len(sources), self._weights[3 * level].shape[1]))
        weights, biases = self._weights[3 * level : 3 * level + 3], self._biases[3 * level : 3 * level + 3]
        first = torch.baddbmm(biases[0], inputs.expand(2, -1, -1), weights[0]).tanh_()
        second = torch.baddbmm(biases[1], first, weights[1]).tanh_()
        outputs = torch.baddbmm(biases[2], second, weights[2])
        log_masks = self._log_masks[level].index_select(0, states.take(sources) if len(states) else sources)
        probabilities = log_masks.add_(outputs[AMPLITUDE], alpha=2).softmax(dim=1)
        probabilities[0] = 1
        outputs[PHASE, 0] = 0
        return Activations(inputs, first, second, probabilities), outputs[PHASE], rows

    def perturb_children(self, prefixes: Prefixes, parents: Perturbed, threshold: float) -> Perturbed:
        """Return the children whose score is within a threshold, ordered by parent and value."""
        return perturb_children(prefixes, parents, self.transitions[prefixes.level], threshold)

    def backward(
        self, level: int, activations: Activations, deltas: torch.Tensor
    ) -> Iterator[tuple[int, torch.Tensor, torch.Tensor]]:
        """Backpropagate through one level, by deltas <- (deltas W^T) (1 - h^2) for each tanh layer h.

        Args:
            level: Which one.
            activations: What ``forward`` returned for it.
            deltas: Those of both perceptrons' last layer, shape ``(2, rows, values)``.

        Yields:
            Each layer's number, inputs and deltas, the last layer first. Its gradient is inputs^T deltas,
            where the inputs have a column of ones for the bias.
        """
        for layer, inputs in ((3 * level + 2, activations.second), (3 * level + 1, activations.first)):
            yield layer, inputs, deltas
            deltas = torch.bmm(deltas, self._weights[layer].transpose(1, 2))
            torch.ops.aten.tanh_backward.grad_input(deltas, inputs, grad_input=deltas)
        yield 3 * level, activations.inputs.expand(2, -1, -1), deltas
