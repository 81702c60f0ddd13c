"""The network's amplitudes of given determinants."""

import torch

from anqs_dist.ansatz.autoregressive.network import Network
from anqs_dist.ansatz.autoregressive.tree import Prefixes, grow_tree


def evaluate_amplitudes(network: Network, determinants: torch.Tensor) -> torch.Tensor:
    """Return psi in complex128, for determinants packed in int64. They may repeat or leave the sector."""
    rows = torch.arange(len(determinants), device=network.device)
    prefix_of_row = torch.zeros_like(rows)

    def follow(prefixes: Prefixes) -> tuple[torch.Tensor, torch.Tensor]:
        nonlocal rows, prefix_of_row
        words, values = determinants[rows], torch.zeros_like(rows)
        for place, qubit in enumerate(network.architecture.qudits[prefixes.level]):
            values |= (words[:, qubit // 64] >> qubit % 64 & 1) << place
        allowed = network.transitions[prefixes.level][prefixes.states[prefix_of_row], values] >= 0
        n_values = prefixes.probabilities.shape[1]
        places, inverse = (prefix_of_row * n_values + values)[allowed].unique(return_inverse=True)
        rows, prefix_of_row = rows[allowed], inverse
        return places // n_values, places % n_values

    tree = grow_tree(network, follow, keep=False)
    amplitudes = tree.log_amplitudes.new_zeros(len(determinants))
    amplitudes[rows] = tree.log_amplitudes.exp()[prefix_of_row]
    return amplitudes
