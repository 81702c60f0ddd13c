"""The initial parameters of the autoregressive network."""

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, Architecture


def draw_parameters(architecture: Architecture, seed: int) -> np.ndarray:
    """Return the paper's start, which is torch's for a linear layer: uniform within +-1 / sqrt(inputs)."""
    parameters = np.random.default_rng(seed).uniform(-1, 1, architecture.n_parameters)
    for layer in architecture.split_layers(parameters):
        layer /= np.sqrt(layer.shape[1] - 1)
    return parameters


def centre_on_reference(
    parameters: np.ndarray, architecture: Architecture, occupations: np.ndarray, levels: np.ndarray
) -> None:
    """Make the reference determinant the most probable, and its low excitations the next, in place.

    The last layers are scaled down so that their biases dominate. Each spin orbital q whose occupation
    differs from the reference's then lowers log|psi| by about 0.8 + 0.5 log(1 + |e_q - mu|), where e_q is its
    orbital energy and mu the middle of the HOMO-LUMO gap.

    Args:
        parameters: The flat vector from ``draw_parameters``.
        architecture: Its layout.
        occupations: The reference's zeros and ones, shape ``(n_qubits,)``.
        levels: The orbital energies in hartree, shape ``(n_qubits,)``.
    """
    filled, empty = levels[occupations > 0], levels[occupations == 0]
    mid_gap = (filled.max() + empty.min()) / 2 if len(filled) and len(empty) else 0.0
    costs = 0.8 + 0.5 * np.log1p(np.abs(levels - mid_gap))
    for level, last_layer in enumerate(architecture.split_layers(parameters)[2::3]):
        qubits = list(architecture.qudits[level])
        last_layer *= 0.1
        differs = architecture.list_value_bits(level) != occupations[qubits]
        last_layer[AMPLITUDE, -1] -= differs @ costs[qubits]
