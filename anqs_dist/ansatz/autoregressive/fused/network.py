"""The autoregressive network on the CPU: it holds the kernels' tables, and calls them level by level."""

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE, Architecture
from anqs_dist.ansatz.autoregressive.fused.gumbel import perturb_children
from anqs_dist.ansatz.autoregressive.fused.levels import backward, descend, forward
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.samplers import GumbelSampler, Leaves, Perturbed, Span
from anqs_dist.ansatz.autoregressive.tree import Chooser, Level, Prefixes, Tree
from anqs_dist.kernels.jit import flush_denormals


class FusedNetwork:
    """An ``AutoregressiveWaveFunction`` on NumPy arrays.

    Args:
        architecture: The network's shape.
        masks: The symmetry masks for that architecture.
        dtype: That of the parameters, ``float32`` or ``float64``.
    """

    def __init__(self, architecture: Architecture, masks: MaskTable, dtype: str) -> None:
        self.architecture = architecture
        self.transitions = masks.transitions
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
        for _, middle, _ in self._layers:  # The residual connection: h W + h = h (W + 1).
            np.einsum("nii->ni", middle[:, :-1])[...] += 1
        self._phase_layers = [last[PHASE].T.copy() for _, _, last in self._layers]

    def evaluate(self, determinants: np.ndarray) -> np.ndarray:
        """Return psi in complex128 for packed determinants, which may repeat. It is 0 outside the sector."""
        paths = self.architecture.split_qudits(determinants)
        rows = np.arange(len(paths))
        prefix_of_row = np.zeros_like(rows)

        def follow(prefixes: Prefixes) -> tuple[np.ndarray, np.ndarray]:
            nonlocal rows, prefix_of_row
            transitions = self.transitions[prefixes.level]
            values = paths[rows, prefixes.level]
            allowed = transitions[prefixes.states[prefix_of_row], values] >= 0
            places = (prefix_of_row * transitions.shape[1] + values)[allowed]
            rows = rows[allowed]
            places, prefix_of_row = np.unique(places, return_inverse=True)
            return np.divmod(places, transitions.shape[1])

        log_amplitudes = self.grow_tree(follow, keep=False).log_amplitudes
        amplitudes = np.zeros(len(paths), np.complex128)
        amplitudes[rows] = np.exp(log_amplitudes)[prefix_of_row]
        return amplitudes

    def sample(self, span: Span, *, key: int, threshold: float, cap: int, learn: bool) -> Leaves:
        """Sample without replacement; ``AutoregressiveWaveFunction.sample`` explains the arguments."""
        sampler = GumbelSampler(self, span, key=key, threshold=threshold, cap=cap)
        tree = self.grow_tree(sampler, keep=learn)
        return Leaves(tree, tree.determinants, tree.log_amplitudes, sampler.scores)

    def perturb_children(self, prefixes: Prefixes, parents: Perturbed, threshold: float) -> Perturbed:
        """Return the children whose score is within a threshold, ordered by parent and value."""
        level, states, log_probabilities, rows, probabilities = prefixes
        noise = (parents.scores, parents.keys.view(np.uint64), threshold)
        return Perturbed(
            *perturb_children(probabilities, rows, log_probabilities, states, self.transitions[level], *noise)
        )

    @flush_denormals()
    def grow_tree(self, choose: Chooser, *, keep: bool = True) -> Tree:
        """Descend from the empty prefix to the determinants that ``choose`` picks, level by level.

        Without ``keep`` the activations are dropped, and the tree has no gradient.
        """
        nodes = np.zeros_like(self._value_words[0][:1]), np.zeros(1, np.int32), np.zeros(1), np.zeros(1)
        levels = []
        n_rows = 0
        n_prefixes = 0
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
        words, _, log_probabilities, phases = nodes
        return Tree(levels, words, log_probabilities / 2 + 1j * phases, n_rows, n_prefixes)

    @flush_denormals()
    def compute_gradient(self, sample: Leaves, coefficients: np.ndarray) -> np.ndarray:
        """Return the gradient of the sum of Re(c) log|psi| + Im(c) phase over the leaves."""
        gradient = np.zeros_like(self._parameters)
        weights = np.stack([coefficients.real, np.pi * coefficients.imag], axis=1, dtype=gradient.dtype)
        for level, own in reversed(list(enumerate(self._group_by_level(gradient)))):
            _, middle, last = self._layers[level]
            transposed = middle[:, :-1].mT.copy(), last[AMPLITUDE, :-1].T.copy(), self._phase_layers[level]
            weights = backward(transposed, *sample.tree.levels[level], weights, own)
        return gradient

    def _group_by_level(self, vector: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        layers = self.architecture.split_layers(vector)
        return [tuple(layers[start : start + 3]) for start in range(0, len(layers), 3)]
