"""Where the parameters start."""

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, Architecture


def draw_parameters(architecture: Architecture, seed: int) -> np.ndarray:
    """The paper's start, which is torch's for a linear layer: uniform within 1 / sqrt(inputs)."""
    parameters = np.random.default_rng(seed).uniform(-1, 1, architecture.n_parameters)
    for layer in architecture.split_layers(parameters):
        layer /= np.sqrt(layer.shape[1] - 1)
    return parameters


def centre_on_reference(
    parameters: np.ndarray, architecture: Architecture, occupations: np.ndarray, levels: np.ndarray
) -> None:
    """Make the reference determinant the most probable, and its cheap excitations the next, in place.

    ``occupations`` and ``levels`` give each qubit's value in the reference and its orbital energy.
    """
    filled, empty = levels[occupations > 0], levels[occupations == 0]
    mid_gap = (filled.max() + empty.min()) / 2 if len(filled) and len(empty) else 0.0
    costs = 0.8 + 0.5 * np.log1p(np.abs(levels - mid_gap))
    for level, last_layer in enumerate(architecture.split_layers(parameters)[2::3]):
        qubits = list(architecture.qudits[level])
        last_layer *= 0.1
        last_layer[AMPLITUDE, -1] -= (architecture.list_value_bits(level) != occupations[qubits]) @ costs[
            qubits
        ]
