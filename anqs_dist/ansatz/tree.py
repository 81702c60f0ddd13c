"""Amplitudes and gradients on the prefix tree, where a prefix is evaluated once for all its determinants."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import torch

from anqs_dist.ansatz.architecture import AMPLITUDE, PHASE
from anqs_dist.ansatz.network import LEAST_PROBABILITY, Activations, Network


class Prefixes(NamedTuple):
    """The prefixes of one level, for a sampler to choose among their children.

    Attributes:
        level: The level that decides their next qudit.
        states: Their rows in that level's mask table.
        log_probabilities: Their own, in float64.
        probabilities: The conditional ones of their children, shape ``(n, values)``.
    """

    level: int
    states: torch.Tensor
    log_probabilities: torch.Tensor
    probabilities: torch.Tensor


Chooser: TypeAlias = Callable[[Prefixes], tuple[torch.Tensor, torch.Tensor]]
"""Called for each level in turn; returns the chosen children's parents and values, in rising order."""


class Level(NamedTuple):
    """A level's activations, and each child's parent and place in the flattened ``(n, values)`` table."""

    activations: Activations
    parents: torch.Tensor
    places: torch.Tensor


@dataclass(frozen=True)
class Tree:
    """The determinants that a chooser reached, with all that their gradient needs.

    Attributes:
        determinants: Packed, in int64, in the order of their qudit values.
        log_amplitudes: log|psi| + i phase, in complex128.
        n_prefixes: The number of rows that went through the network.
    """

    levels: list[Level]
    determinants: torch.Tensor
    log_amplitudes: torch.Tensor
    n_prefixes: int


def grow_tree(network: Network, choose: Chooser, *, n_roots: int = 1, keep: bool = True) -> Tree:
    """Walk down from the empty prefix, or from copies of it if paths are to share nothing.

    Without ``keep`` the activations are dropped level by level, and the tree has no gradient.
    """
    device = network.device
    inputs = torch.ones((n_roots, 1), dtype=network.dtype, device=device)
    states = torch.zeros(n_roots, dtype=torch.int32, device=device)
    words = network.value_words[0][:1].expand(n_roots, -1)
    log_probabilities = phases = torch.zeros(n_roots, dtype=torch.float64, device=device)
    levels, n_prefixes = [], 0
    for level, transitions in enumerate(network.transitions):
        activations, value_phases = network.forward(level, inputs, states)
        parents, values = choose(Prefixes(level, states, log_probabilities, activations.probabilities))
        places = torch.add(values, parents, alpha=transitions.shape[1])
        n_prefixes += len(inputs)
        if keep:
            levels.append(Level(activations, parents, places))

        chosen = activations.probabilities.take(places).double().clamp_min_(LEAST_PROBABILITY)
        log_probabilities = log_probabilities.take(parents).add_(chosen.log_())
        phases = phases.take(parents).add_(value_phases.take(places), alpha=math.pi)
        words = words.index_select(0, parents).bitwise_or_(network.value_words[level].index_select(0, values))
        if level + 1 < len(network.transitions):
            states = transitions.take(torch.add(values, states.take(parents), alpha=transitions.shape[1]))
            latest = network.value_inputs[level].index_select(0, values)
            inputs = torch.cat([inputs.index_select(0, parents), latest], dim=1) if level else latest
    return Tree(levels, words, torch.complex(log_probabilities / 2, phases), n_prefixes)


def propagate_back(
    network: Network, tree: Tree, coefficients: torch.Tensor
) -> Iterator[tuple[int, torch.Tensor, torch.Tensor]]:
    """Yield each layer's (number, inputs, deltas) for the sum of Re(c) log|psi| + Im(c) phase over the leaves."""
    weights = torch.stack([coefficients.real, math.pi * coefficients.imag]).to(network.dtype)
    for level, (activations, parents, places) in reversed(list(enumerate(tree.levels))):
        probabilities = activations.probabilities
        totals = weights.new_zeros((2, len(probabilities)))
        deltas = weights.new_empty((2, *probabilities.shape))
        for net in (AMPLITUDE, PHASE):
            totals[net].index_add_(0, parents, weights[net])
        torch.mul(probabilities, -totals[AMPLITUDE, :, None], out=deltas[AMPLITUDE])
        deltas[PHASE].zero_()
        for net in (AMPLITUDE, PHASE):
            deltas[net].view(-1).index_add_(0, places, weights[net])
        yield from network.backward(level, activations, deltas)
        weights = totals


def compute_gradient(network: Network, tree: Tree, coefficients: torch.Tensor) -> torch.Tensor:
    """Return the gradient of the sum of Re(c) log|psi| + Im(c) phase over the leaves, as a flat vector."""
    gradient = torch.empty(network.architecture.n_parameters, dtype=network.dtype, device=network.device)
    layers = network.architecture.split_layers(gradient)
    for layer, inputs, deltas in propagate_back(network, tree, coefficients):
        layers[layer][:, :-1] = torch.bmm(inputs.transpose(1, 2), deltas)
        layers[layer][:, -1] = deltas.sum(dim=1)
    return gradient
