"""The paper's stochastic reconfiguration, on a few samples and without a Jacobian."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.portable.network import Network
from anqs_dist.ansatz.autoregressive.portable.walks import grow_tree, propagate_back
from anqs_dist.ansatz.autoregressive.tree import Prefixes

DAMPING = 1e-4


def reconfigure_gradient(network: Network, determinants: np.ndarray, gradient: torch.Tensor) -> torch.Tensor:
    r"""Return :math:`\mathrm{Re}\,(S + \lambda)^{-1} g`, with S the geometric tensor of these determinants.

    S is complex. Inverting its real part instead, as textbooks do, stalls far above the ground state.
    By Woodbury's identity both perceptrons solve with the sum of their Gram matrices, and a layer's Gram
    matrix is that of its inputs times that of its deltas, element by element.
    """
    architecture, count = network.architecture, len(determinants)
    paths = network.upload(architecture.split_qudits(determinants))
    own_row = torch.arange(count, device=network.device)

    def keep_apart(prefixes: Prefixes) -> tuple[torch.Tensor, torch.Tensor]:
        return own_row, paths[:, prefixes.level]

    tree = grow_tree(network, keep_apart, n_roots=count)
    factors = []
    for layer, inputs, deltas in propagate_back(network, tree, torch.full_like(tree.log_amplitudes, 1 + 1j)):
        rows = tree.levels[layer // 3].rows
        inputs = torch.cat([inputs, torch.ones_like(inputs[..., :1])], dim=2)
        factors.append((layer, inputs[:, rows].double(), deltas[:, rows].double()))
    weights = (2 * tree.log_amplitudes.real).softmax(dim=0)
    identity = torch.eye(count, dtype=torch.float64, device=network.device)
    centring = weights.sqrt()[:, None] * (identity - weights)

    result = gradient.to(torch.float64, copy=True)
    layers = architecture.split_layers(result)
    gram, projections = torch.zeros_like(identity), identity.new_zeros((2, count))
    for layer, inputs, deltas in factors:
        gram += ((inputs @ inputs.mT) * (deltas @ deltas.mT)).sum(dim=0)
        projections += ((inputs @ layers[layer]) * deltas).sum(dim=2)
    solved = centring.T @ torch.linalg.solve(
        centring @ gram @ centring.T + DAMPING * identity, centring @ projections.T
    )
    for layer, inputs, deltas in factors:
        layers[layer] -= inputs.mT @ (deltas * solved.T[..., None])
    return (result / DAMPING).to(gradient.dtype)
