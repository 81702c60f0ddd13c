"""The backflow wave function, and the layout of its parameters.

A configuration x has N particles in the spin orbitals q_1 < ... < q_N. The particles are the electrons or, if
those are fewer, the holes. Spin orbital (qubit) 2p is orbital p with spin up, and 2p + 1 with spin down. With
s = 2x - 1,

    psi(x) = exp(s^T J s / 4) det A,    A[k, j] = Phi[q_k, j](x),
    Phi[q, j](x) = Phi0[q, j] + sum_m c[q, m](x) V[q, m, j].

Both spins share the one determinant. The backflow coefficients c, or *channels*, are linear in the output h
of a two-layer perceptron, which reads s and each orbital's product s_up s_down:

    h1 = f(W1 (s, s_up s_down) + b1),    h = h1 + f(W2 h1 + b2),    c[q] = W[q] h + b[q].

The activation f(z) is z above 0, (1 + z/4)^4 - 1 down to -4, and -1 below: an ELU without its exponential.
With c = 0 and J = 0 the state is the Slater determinant of Phi0. Orbitals that depend on x add correlation,
and can change signs, which the Jastrow factor cannot (Luo and Clark, Phys. Rev. Lett. 122, 226401 (2019)).
"""

from dataclasses import dataclass
from typing import NamedTuple

from anqs_dist.ansatz.interface import Shape, split_layers
from anqs_dist.kernels.pairs import Array

CHANNELS = 8
# So many spin orbitals' matrices make one layer of the optimiser. Workers and threads share out layers.
_STACK = 4


class Layers(NamedTuple):
    """Views of the parameters. The last row of each weight matrix is its bias.

    Attributes:
        first: W1, shape ``(3 norb + 1, width)``.
        second: W2, shape ``(width + 1, width)``.
        jastrow: J, shape ``(2 norb, 2 norb)``.
        channels: W[q], shape ``(2 norb, width + 1, CHANNELS)``.
        orbitals: V[q], with Phi0[q] as its bias, shape ``(2 norb, CHANNELS + 1, N)``.
    """

    first: Array
    second: Array
    jastrow: Array
    channels: Array
    orbitals: Array


@dataclass(frozen=True)
class BackflowArchitecture:
    """The sizes of a backflow network.

    Attributes:
        norb: The number of spatial orbitals.
        n_particles: N, over both spins.
        width: Units in a hidden layer.
        dtype: That of the parameters, ``float32`` or ``float64``.
    """

    norb: int
    n_particles: int
    width: int
    dtype: str

    @property
    def shapes(self) -> list[Shape]:
        """The layers, as the optimiser takes them."""
        return [
            (min(_STACK, stack - start), *matrix)  # type: ignore[misc]
            for stack, *matrix in self._list_whole_shapes()
            for start in range(0, stack, _STACK)
        ]

    def split(self, parameters: Array) -> Layers:
        """Return the layers of a flat parameter or gradient vector, as views."""
        first, second, jastrow, channels, orbitals = split_layers(parameters, self._list_whole_shapes())
        return Layers(first[0], second[0], jastrow[0], channels, orbitals)

    def _list_whole_shapes(self) -> list[Shape]:
        n_qubits = 2 * self.norb
        width = self.width
        return [
            (1, 3 * self.norb + 1, width),
            (1, width + 1, width),
            (1, n_qubits, n_qubits),
            (n_qubits, width + 1, CHANNELS),
            (n_qubits, CHANNELS + 1, self.n_particles),
        ]
