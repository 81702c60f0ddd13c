"""The network's parameters and tables as the fused kernels want them, and the walks down and up its tree."""

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE, Architecture
from anqs_dist.ansatz.autoregressive.fused.levels import backward, descend, forward
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.tree import Chooser, Level, Prefixes, Tree


class FusedNetwork:
    """Does as ``Network``, ``grow_tree`` and ``compute_gradient`` do, on NumPy arrays."""

    def __init__(self, architecture: Architecture, masks: MaskTable, *, dtype: str) -> None:
        self.architecture, self.transitions = architecture, masks.transitions
        self._parameters = np.zeros(architecture.n_parameters, dtype)
        self._layers = self._group_by_level(self._parameters)
        self._evaluated = masks.mark_choices(architecture.skip_forced)
        self._value_words = [architecture.pack_values(level) for level in range(len(self._layers))]
        self._qubits = np.array(architecture.qubit_order, np.uint64)
        self._phase_layers: list[np.ndarray] = []

    def upload(self, array: np.ndarray) -> np.ndarray:
        """Return the array, which is already where the network is."""
        return array

    def load(self, parameters: np.ndarray) -> None:
        """Take new parameters."""
        self._parameters[:] = parameters
        for _, middle, _ in self._layers:
            np.einsum("nii->ni", middle[:, :-1])[...] += 1
        self._phase_layers = [last[PHASE].T.copy() for _, _, last in self._layers]

    def grow_tree(self, choose: Chooser, *, keep: bool = True) -> Tree:
        """Walk down from the empty prefix."""
        nodes = np.zeros_like(self._value_words[0][:1]), np.zeros(1, np.int32), np.zeros(1), np.zeros(1)
        levels, n_rows, n_prefixes = [], 0, 0
        for level, (layers, transitions) in enumerate(zip(self._layers, self.transitions, strict=True)):
            words, states, log_probabilities, _ = nodes
            qubits = self._qubits[: level * self.architecture.qudit_size]
            activations, rows = forward(layers, qubits, transitions, self._evaluated[level], words, states)
            parents, values = choose(
                Prefixes(level, states, log_probabilities, rows, activations.probabilities)
            )
            tables = transitions, self._value_words[level], self._phase_layers[level]
            nodes = descend(nodes, activations, rows, parents, values, tables)
            n_rows, n_prefixes = n_rows + len(activations.inputs) - 1, n_prefixes + len(rows)
            if keep:
                levels.append(Level(activations, rows, parents, values))
        return Tree(levels, nodes[0], nodes[2] / 2 + 1j * nodes[3], n_rows, n_prefixes)

    def compute_gradient(self, tree: Tree, coefficients: np.ndarray) -> np.ndarray:
        """Return the gradient of the sum of Re(c) log|psi| + Im(c) phase over the leaves."""
        gradient = np.zeros_like(self._parameters)
        weights = np.stack([coefficients.real, np.pi * coefficients.imag], axis=1, dtype=gradient.dtype)
        for level, own in reversed(list(enumerate(self._group_by_level(gradient)))):
            _, middle, last = self._layers[level]
            transposed = middle[:, :-1].mT.copy(), last[AMPLITUDE, :-1].T.copy(), self._phase_layers[level]
            weights = backward(transposed, *tree.levels[level], weights, own)
        return gradient

    def _group_by_level(self, vector: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        layers = self.architecture.split_layers(vector)
        return [tuple(layers[start : start + 3]) for start in range(0, len(layers), 3)]
