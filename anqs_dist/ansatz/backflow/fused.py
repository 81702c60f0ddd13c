"""The backflow network on the CPU, in Numba kernels. ``portable.py`` is its readable twin."""

import numpy as np

from anqs_dist.ansatz.backflow.architecture import CHANNELS, BackflowArchitecture
from anqs_dist.ansatz.backflow.forward import UNITS, Weights, evaluate_amplitudes
from anqs_dist.ansatz.backflow.gradient import compute_gradient
from anqs_dist.ansatz.backflow.moves import Moves, Walk
from anqs_dist.ansatz.backflow.walk import walk_chains
from anqs_dist.kernels.jit import VECTOR, compile_kernel, flush_denormals


class FusedBackflow:
    """A ``BackflowWaveFunction``, which threads may share."""

    def __init__(self, architecture: BackflowArchitecture) -> None:
        self._architecture = architecture
        n_qubits = 2 * architecture.norb
        width = -(-architecture.width // UNITS) * UNITS
        shapes = (
            (2 * n_qubits + 1, width),
            (width // VECTOR, width + 1, VECTOR),
            (n_qubits, CHANNELS // VECTOR, width + 1, VECTOR),
            (n_qubits, -(-architecture.n_particles // VECTOR), CHANNELS + 1, VECTOR),
            (n_qubits, n_qubits),
        )
        self.weights = Weights(*(np.zeros(shape, architecture.dtype) for shape in shapes))

    def load(self, parameters: np.ndarray) -> None:
        """Take new parameters, and rewrite the first layer and J from s = 2x - 1 to the occupations x.

        An orbital's s_up s_down is 1 - 2 (its unpaired particles). So the first layer's input is that of the
        vacuum plus one row for each particle, which depends only on whether the particle is paired. Likewise

            s^T J s / 4 = x^T J x - sum_i x_i sum_j (J_ij + J_ji) / 2 + sum_ij J_ij / 4.
        """
        self._layers = self._architecture.split(parameters)
        weights = self.weights
        first, second, jastrow, channels, orbitals = self._layers
        up, down, both = first[: len(jastrow) : 2], first[1 : len(jastrow) : 2], first[len(jastrow) : -1]
        table = weights.first[:, : first.shape[1]]
        table[:-1] = 2 * np.stack([up - both, up, down - both, down], axis=1).reshape(len(table) - 1, -1)
        table[-1] = first[-1] + (both - up - down).sum(axis=0)
        # As x_i^2 = x_i, the linear terms join the diagonal. So does 1/N of the constant, as sum_i x_i = N.
        weights.jastrow[...] = jastrow + jastrow.T
        constant = jastrow.sum() / (4 * self._architecture.n_particles)
        np.fill_diagonal(weights.jastrow, np.diag(jastrow) - weights.jastrow.sum(axis=1) / 2 + constant)
        _cut_into_strips(second[None], weights.second[None])
        _cut_into_strips(channels, weights.channels)
        _cut_into_strips(orbitals, weights.orbitals)

    def evaluate(self, determinants: np.ndarray) -> np.ndarray:
        with flush_denormals():
            return evaluate_amplitudes(self.weights, self._architecture.n_particles, determinants)

    def walk(self, moves: Moves, chains: np.ndarray, keys: np.ndarray, *, steps: int, power: float) -> Walk:
        with flush_denormals():
            return walk_chains(
                self.weights, self._architecture.n_particles, moves, chains, keys, steps, power
            )

    def compute_gradient(self, sample: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        gradient = np.zeros(sum(layer.size for layer in self._layers), self._architecture.dtype)
        with flush_denormals():
            compute_gradient(self._layers, sample, coefficients, self._architecture.split(gradient))
        return gradient


@compile_kernel
def _cut_into_strips(matrices: np.ndarray, strips: np.ndarray) -> None:
    """Copy matrices into the layout of ``multiply_rows``. Any rows of padding come before the bias."""
    for matrix in range(len(matrices)):
        for row in range(matrices.shape[1]):
            place = row if row + 1 < matrices.shape[1] else strips.shape[2] - 1
            for column in range(matrices.shape[2]):
                strips[matrix, column // VECTOR, place, column % VECTOR] = matrices[matrix, row, column]
