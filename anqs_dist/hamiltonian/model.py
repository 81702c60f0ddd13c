"""The Hamiltonian that the solver takes."""

from dataclasses import dataclass

from anqs_dist.chemistry.integrals import Integrals
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    """An operator on qubits, and the symmetry sector in which its ground state is sought.

    Qubit 2p is orbital p with spin up and qubit 2p + 1 is the same orbital with spin down.
    Signs follow the Jordan-Wigner transform in that order.
    """

    operator: Integrals | PauliTable
    sector: Sector

    @property
    def n_qubits(self) -> int:
        """The number of qubits: twice the number of spatial orbitals."""
        return self.sector.n_qubits
