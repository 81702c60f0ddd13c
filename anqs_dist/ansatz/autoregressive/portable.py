"""The autoregressive network in torch: the readable twin of ``fused.py`` and ``cuda.py``."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE, Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.samplers import (
    LEAST_LOG_PROBABILITY,
    GumbelSampler,
    Leaves,
    Perturbed,
    Span,
)
from anqs_dist.ansatz.autoregressive.tree import (
    LEAST_PROBABILITY,
    Activations,
    Chooser,
    Level,
    Prefixes,
    Tree,
)
from anqs_dist.ansatz.torch_tuning import tune_torch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import GOLDEN, MIXERS

# One level of Gumbel top-k sampling; ``samplers.py`` explains the scores.


def perturb_children(
    prefixes: Prefixes, perturbed: Perturbed, transitions: torch.Tensor, threshold: float
) -> Perturbed:
    """Return the allowed children whose score is within a threshold, ordered by parent and value.

    Each child v draws an exponential variate e_v = -log(1 - u_v) / p(v | parent), where the uniform u_v is a
    SplitMix64 hash of its path. Then

        score(v) = score(parent) + (e_v - min_w e_w) / p(parent).

    A parent's score is the lowest of its children's. Exponential variates have no memory, so the excess of
    each other child over that minimum is again exponential, at the rate p(parent) p(v | parent). This is
    the stochastic beam search of Kool, van Hoof and Welling (arXiv:1903.06059), in exp(-G) for a Gumbel G.

    Args:
        prefixes: The n parents, with their conditional probabilities.
        perturbed: Their scores and keys, shape ``(n,)``.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        threshold: The highest score to keep.
    """
    counters = torch.arange(1, transitions.shape[1] + 1, device=transitions.device)
    keys = perturbed.keys[:, None] + counters * _signed(GOLDEN)
    keys = (keys ^ _shift_right(keys, 30)) * _signed(MIXERS[0])
    keys = (keys ^ _shift_right(keys, 27)) * _signed(MIXERS[1])
    keys ^= _shift_right(keys, 31)
    uniform = (_shift_right(keys, 12).double() + 0.5) * 2.0**-52
    allowed = transitions.index_select(0, prefixes.states) >= 0
    variates = -torch.log1p(-uniform)
    variates /= prefixes.probabilities.index_select(0, prefixes.rows).double().clamp_min(LEAST_PROBABILITY)
    variates.masked_fill_(~allowed, torch.inf)
    scales = torch.exp(-prefixes.log_probabilities.clamp_min(LEAST_LOG_PROBABILITY))
    scores = perturbed.scores[:, None] + (variates - variates.amin(dim=1, keepdim=True)) * scales[:, None]
    parents, values = torch.nonzero(allowed & (scores <= threshold), as_tuple=True)
    return Perturbed(parents, values, scores[parents, values], keys[parents, values])


def _signed(word: np.uint64) -> int:
    return int(word.view(np.int64))


def _shift_right(words: torch.Tensor, shift: int) -> torch.Tensor:
    """Shift int64 as if it were unsigned."""
    return (words >> shift) & (2 ** (64 - shift) - 1)


# One level of the network, forwards and backwards, in torch.
#
# A layer's *deltas* are the derivatives of the loss in its outputs, before the activation. The backward pass
# is written out rather than left to autograd: it reuses the sampler's activations, and stochastic
# reconfiguration needs each layer's inputs and deltas apart.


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


# Passes over the prefix tree: down from the root for amplitudes, and back up for gradients.


def grow_tree(network: Network, choose: Chooser, *, n_roots: int = 1, keep: bool = True) -> Tree:
    """Descend from the empty prefix, summing log psi = sum_l (log p_l / 2 + i pi phi_l) along each path.

    Args:
        network: Gives p_l and phi_l.
        choose: Picks the children to follow at each level.
        n_roots: Copies of the empty prefix. With one for each determinant, paths share no activations.
        keep: Whether to keep the activations, without which the tree has no gradient.
    """
    device = network.device
    paths = torch.zeros((n_roots, 0), dtype=torch.int32, device=device)
    states = torch.zeros(n_roots, dtype=torch.int32, device=device)
    words = network.value_words[0][:1].expand(n_roots, -1)
    log_probabilities = phases = torch.zeros(n_roots, dtype=torch.float64, device=device)
    levels = []
    n_rows = 0
    n_prefixes = 0
    for level, transitions in enumerate(network.transitions):
        activations, value_phases, rows = network.forward(level, paths, states)
        parents, values = choose(Prefixes(level, states, log_probabilities, rows, activations.probabilities))
        places = torch.add(values, rows.take(parents), alpha=transitions.shape[1])
        n_rows, n_prefixes = n_rows + len(activations.inputs) - 1, n_prefixes + len(paths)
        if keep:
            levels.append(Level(activations, rows, parents, values))

        chosen = activations.probabilities.take(places).double().clamp_min_(LEAST_PROBABILITY)
        log_probabilities = log_probabilities.take(parents).add_(chosen.log_())
        phases = phases.take(parents).add_(value_phases.take(places), alpha=math.pi)
        words = words.index_select(0, parents).bitwise_or_(network.value_words[level].index_select(0, values))
        if level + 1 < len(network.transitions):
            states = transitions.take(torch.add(values, states.take(parents), alpha=transitions.shape[1]))
            paths = torch.cat([paths.index_select(0, parents), values.int()[:, None]], dim=1)
    return Tree(levels, words, torch.complex(log_probabilities / 2, phases), n_rows, n_prefixes)


def propagate_back(
    network: Network, tree: Tree, coefficients: torch.Tensor
) -> Iterator[tuple[int, torch.Tensor, torch.Tensor]]:
    """Backpropagate L = sum_x Re(c_x) log|psi(x)| + Im(c_x) arg psi(x) from the leaves x to the root.

    log psi is a sum over levels, so a child v enters L with the sum c_v over the leaves below it. Since
    log|psi| holds log softmax(2 a) / 2, its parent's log-amplitudes a and phases phi have the derivatives

        dL/da_v = Re(c_v) - p_v sum_w Re(c_w),    dL/dphi_v = pi Im(c_v).

    Args:
        network: The one that grew the tree, with the same parameters.
        tree: Grown with ``keep``.
        coefficients: c, complex, shape ``(leaves,)``.

    Yields:
        Each layer's number, inputs and deltas, as ``Network.backward`` does.
    """
    weights = torch.stack([coefficients.real, math.pi * coefficients.imag]).to(network.dtype)
    for level, (activations, rows, parents, values) in reversed(list(enumerate(tree.levels))):
        probabilities = activations.probabilities
        places = torch.add(values, rows.take(parents), alpha=probabilities.shape[1])
        totals = weights.new_zeros((2, len(rows)))
        deltas = weights.new_empty((2, *probabilities.shape))
        for net in (AMPLITUDE, PHASE):
            totals[net].index_add_(0, parents, weights[net])
        of_rows = weights.new_zeros(len(probabilities)).index_add_(0, rows, totals[AMPLITUDE], alpha=-1)
        torch.mul(probabilities, of_rows[:, None], out=deltas[AMPLITUDE])
        deltas[PHASE].zero_()
        for net in (AMPLITUDE, PHASE):
            deltas[net].view(-1).index_add_(0, places, weights[net])
        deltas[:, 0] = 0
        yield from network.backward(level, activations, deltas)
        weights = totals


def compute_gradient(network: Network, tree: Tree, coefficients: torch.Tensor) -> torch.Tensor:
    """Return the flat gradient of the sum L of ``propagate_back``, which explains the arguments."""
    gradient = torch.empty(network.architecture.n_parameters, dtype=network.dtype, device=network.device)
    layers = network.architecture.split_layers(gradient)
    for layer, inputs, deltas in propagate_back(network, tree, coefficients):
        layers[layer][:, :-1] = torch.bmm(inputs.transpose(1, 2), deltas)
        layers[layer][:, -1] = deltas.sum(dim=1)
    return gradient


def evaluate_amplitudes(network: Network, determinants: torch.Tensor) -> torch.Tensor:
    """Return psi in complex128 for determinants packed in int64, which may repeat; 0 outside the sector."""
    rows = torch.arange(len(determinants), device=network.device)
    prefix_of_row = torch.zeros_like(rows)

    def follow(prefixes: Prefixes) -> tuple[torch.Tensor, torch.Tensor]:
        nonlocal rows, prefix_of_row
        words = determinants[rows]
        values = torch.zeros_like(rows)
        for place, qubit in enumerate(network.architecture.qudits[prefixes.level]):
            values |= (words[:, qubit // 64] >> qubit % 64 & 1) << place
        allowed = network.transitions[prefixes.level][prefixes.states[prefix_of_row], values] >= 0
        n_values = prefixes.probabilities.shape[1]
        places, inverse = (prefix_of_row * n_values + values)[allowed].unique(return_inverse=True)
        rows = rows[allowed]
        prefix_of_row = inverse
        return places // n_values, places % n_values

    tree = grow_tree(network, follow, keep=False)
    amplitudes = tree.log_amplitudes.new_zeros(len(determinants))
    amplitudes[rows] = tree.log_amplitudes.exp()[prefix_of_row]
    return amplitudes


# Sampling with replacement, which is the paper's baseline.


class CountingSampler:
    """A ``Chooser`` of the distinct determinants among many draws with replacement, without making each draw.

    The n draws that share a prefix fall on its children multinomially, by p(value | prefix). A multinomial is
    a chain of binomials, so the values are halved again and again, one bit of the qudit at a time:
    n_left ~ Binomial(n, p_left / (p_left + p_right)). Children with no draws are dropped.

    Args:
        network: The one to be sampled.
        key: Seeds the random numbers.
        draws: How many in all; a float, since it may be very large.
    """

    def __init__(self, network: Network, *, key: int, draws: float) -> None:
        self._counts = network.upload(np.array([draws], dtype=np.float64))
        self._transitions = network.transitions
        self._generator = torch.Generator(network.device).manual_seed(key)

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        allowed = self._transitions[prefixes.level].index_select(0, prefixes.states) >= 0
        counts = self._counts[:, None]
        probabilities = prefixes.probabilities[prefixes.rows].double() * allowed
        while counts.shape[1] < probabilities.shape[1]:
            half_size = probabilities.shape[1] // counts.shape[1] // 2
            halves = probabilities.reshape(*counts.shape, 2, half_size).sum(dim=3)
            chance = (halves[..., 0] / halves.sum(dim=2)).nan_to_num_(0.0)
            left = torch.binomial(counts, chance, generator=self._generator)
            counts = torch.stack([left, counts - left], dim=2).flatten(1)
        parents, values = torch.nonzero(counts, as_tuple=True)
        self._counts = counts[parents, values]
        return parents, values


# The torch network as a wave function that takes and returns NumPy or CuPy arrays.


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
