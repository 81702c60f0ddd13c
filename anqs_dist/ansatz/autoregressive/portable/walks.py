"""Passes over the prefix tree: down from the root for amplitudes, and back up for gradients."""

import math
from collections.abc import Iterator

import torch

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE
from anqs_dist.ansatz.autoregressive.portable.network import Network
from anqs_dist.ansatz.autoregressive.tree import LEAST_PROBABILITY, Chooser, Level, Prefixes, Tree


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
