"""The stochastic reconfiguration of arXiv:2408.07625, on a few determinants and without a Jacobian."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.portable import Network, grow_tree, propagate_back
from anqs_dist.ansatz.autoregressive.tree import Prefixes

DAMPING = 1e-4
"""The shift lambda on the diagonal of S."""


def reconfigure_gradient(network: Network, determinants: np.ndarray, gradient: torch.Tensor) -> torch.Tensor:
    """Return the natural gradient Re (S + lambda)^-1 g.

    With O = d log psi / d theta, the quantum geometric tensor is S = <O* O> - <O*> <O>. The means are over
    the n determinants, weighted by |psi|^2 renormalised among them. S is complex; inverting its real part
    instead, as textbooks do, stalls far above the ground state.

    S = Y^H Y, where Y has a centred and weighted row of O for each determinant. So Woodbury's identity

        (S + lambda)^-1 = (1 - Y^H (Y Y^H + lambda)^-1 Y) / lambda

    leaves an n x n system. O is real in the amplitude's parameters and imaginary in the phase's, so Y Y^H is
    the real sum of both perceptrons' Gram matrices. A layer's part of O is the outer product of its inputs
    and deltas, so its Gram matrix is that of the inputs times that of the deltas, element by element.

    Args:
        network: With the current parameters.
        determinants: Packed, in the sector, on the host; shape ``(n, words)``.
        gradient: g, shape ``(n_parameters,)``.
    """
    architecture = network.architecture
    count = len(determinants)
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
    gram = torch.zeros_like(identity)
    projections = identity.new_zeros((2, count))
    for layer, inputs, deltas in factors:
        gram += ((inputs @ inputs.mT) * (deltas @ deltas.mT)).sum(dim=0)
        projections += ((inputs @ layers[layer]) * deltas).sum(dim=2)
    solved = centring.T @ torch.linalg.solve(
        centring @ gram @ centring.T + DAMPING * identity, centring @ projections.T
    )
    for layer, inputs, deltas in factors:
        layers[layer] -= inputs.mT @ (deltas * solved.T[..., None])
    return (result / DAMPING).to(gradient.dtype)
