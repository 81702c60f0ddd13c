"""The autoregressive wave function, and the layout of its parameters in one flat vector."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anqs_dist.ansatz.interface import Shape, count_parameters, split_layers
from anqs_dist.bits import pack_integers, unpack_bits
from anqs_dist.kernels.pairs import Array

AMPLITUDE, PHASE = 0, 1


@dataclass(frozen=True)
class Architecture:
    """The autoregressive neural quantum state of arXiv:2408.07625.

    A determinant's qubits are cut into groups x_0, x_1, ..., the *qudits*. Level l of the network decides
    x_l, given the *prefix* x_<l of the earlier ones:

        psi(x) = prod_l sqrt(p_l(x_l | x_<l)) exp(i pi phi_l(x_l | x_<l)),    p_l = softmax(2 a_l).

    The softmax runs over the values that the symmetry masks allow. Every p_l sums to 1, so psi is normalised,
    and |psi|^2 can be sampled exactly, one qudit after another.

    The log-amplitude a_l and the phase phi_l each come from a perceptron. It reads the prefix as +-1 (the
    first level reads a single 1) and has two hidden tanh layers, the second with a residual connection.

    Attributes:
        qubit_order: The qubits in the order in which they are decided.
        qudit_size: Qubits in a qudit; the last may have fewer. The default is the paper's.
        width: Units in a hidden layer. The default is the paper's.
        skip_forced: Where the masks leave a qudit one value, take its factor as 1 and evaluate nothing.
            Only a phase is lost, which an earlier level can supply, and most deep prefixes are like that.
    """

    qubit_order: tuple[int, ...]
    qudit_size: int = 6
    width: int = 64
    skip_forced: bool = False

    @cached_property
    def qudits(self) -> list[tuple[int, ...]]:
        """Each level's qubits. Bit k of a qudit's value is its k-th qubit."""
        size = self.qudit_size
        return [self.qubit_order[start : start + size] for start in range(0, len(self.qubit_order), size)]

    @cached_property
    def shapes(self) -> list[Shape]:
        """Three layers a level, each ``(2, inputs + 1, outputs)``: both perceptrons, the bias as last row."""
        shapes = []
        for level, qubits in enumerate(self.qudits):
            sizes = [max(1, level * self.qudit_size), self.width, self.width, 2 ** len(qubits)]
            shapes += [(2, sizes[layer] + 1, sizes[layer + 1]) for layer in range(3)]
        return shapes

    @property
    def n_parameters(self) -> int:
        """The length of the parameter vector."""
        return count_parameters(self.shapes)

    def split_layers(self, vector: Array) -> list[Array]:
        """Return views of a parameter or gradient vector, one for each of ``shapes``."""
        return split_layers(vector, self.shapes)

    def list_value_bits(self, level: int) -> np.ndarray:
        """Return the bits of every value of a qudit, shape ``(values, qubits)``."""
        size = len(self.qudits[level])
        return np.arange(2**size)[:, None] >> np.arange(size) & 1

    def pack_values(self, level: int) -> np.ndarray:
        """Return every value of a qudit as a packed determinant, shape ``(values, words)``."""
        qubits = self.qudits[level]
        masks = (
            sum(1 << q for k, q in enumerate(qubits) if value >> k & 1) for value in range(2 ** len(qubits))
        )
        return pack_integers(masks, len(self.qubit_order))

    def split_qudits(self, determinants: np.ndarray) -> np.ndarray:
        """Return the qudit values of packed determinants, shape ``(n, levels)``."""
        bits = unpack_bits(determinants, len(self.qubit_order))
        return np.stack([bits[:, qubits] @ (1 << np.arange(len(qubits))) for qubits in self.qudits], axis=1)


# The initial parameters of the autoregressive network.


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
