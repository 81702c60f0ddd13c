r"""The shape of the backflow network.

For a configuration x of N particles in qubits :math:`q_1 < \dots < q_N`,

.. math::

    \psi(x) = \exp(s^T J s / 4) \, \det_{kj} \Phi_{q_k j}(x), \qquad
    \Phi_q(x) = \Phi^0_q + c_q(h(x)) \, V_q .

Here :math:`s = 2x - 1`. The hidden units h come from two layers, which see s and each orbital's
:math:`s_\uparrow s_\downarrow`. From them each qubit forms a few *channels* :math:`c_q`, linearly, and these
mix the rows of :math:`V_q` into its own row. Backflow by a network is from Luo and Clark (2019).

The particles are the electrons or, if those are fewer, the holes. Both spins share one determinant.
"""

from dataclasses import dataclass
from typing import NamedTuple

from anqs_dist.ansatz.interface import Shape, split_layers
from anqs_dist.kernels.pairs import Array

CHANNELS = 8
# The qubits whose matrices make one layer. Layers are what is dealt among workers and threads.
_STACK = 4


class Layers(NamedTuple):
    """Views of the parameters. The last row of each weight matrix is its bias.

    Attributes:
        first: Shape ``(3 norb + 1, width)``.
        second: Shape ``(width + 1, width)``. Its output is added to the first layer's.
        jastrow: J, shape ``(2 norb, 2 norb)``.
        channels: Shape ``(2 norb, width + 1, CHANNELS)``.
        orbitals: V and then the row of Phi^0, shape ``(2 norb, CHANNELS + 1, N)``.
    """

    first: Array
    second: Array
    jastrow: Array
    channels: Array
    orbitals: Array


@dataclass(frozen=True)
class BackflowArchitecture:
    """The sizes, and the type of the parameters."""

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
        """Return views of a flat vector."""
        first, second, jastrow, channels, orbitals = split_layers(parameters, self._list_whole_shapes())
        return Layers(first[0], second[0], jastrow[0], channels, orbitals)

    def _list_whole_shapes(self) -> list[Shape]:
        n_qubits, width = 2 * self.norb, self.width
        return [
            (1, 3 * self.norb + 1, width),
            (1, width + 1, width),
            (1, n_qubits, n_qubits),
            (n_qubits, width + 1, CHANNELS),
            (n_qubits, CHANNELS + 1, self.n_particles),
        ]
