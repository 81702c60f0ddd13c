"""The Hamiltonian that the solver takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from anqs_dist.bits import pack_integers, unpack_bits
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.reference import find_low_determinants
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.hamiltonian.symmetry import find_orbital_parities


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian:
    """An operator on qubits, and the symmetry sector in which its ground state is sought.

    Qubit 2p is orbital p with spin up and qubit 2p + 1 is the same orbital with spin down.
    Signs follow the Jordan-Wigner transform in that order.
    """

    operator: Integrals | PauliTable
    sector: Sector

    @classmethod
    def from_integrals(
        cls,
        h1: np.ndarray,
        eri: np.ndarray,
        nelec: int | tuple[int, int],
        core_energy: float = 0.0,
        *,
        multiplicity: int | None = None,
    ) -> "Hamiltonian":
        """Take real integrals in chemists' order, dense or packed as PySCF packs them.

        Without ``multiplicity`` the lowest state with these electron counts is sought, whatever its spin.
        """
        return cls.build(make_integrals(h1, eri, nelec, core_energy=core_energy, multiplicity=multiplicity))

    @classmethod
    def from_pyscf(cls, mean_field: Any) -> "Hamiltonian":
        """Take the orbitals, the electrons and the spin of a PySCF mean-field calculation."""
        from anqs_dist.hamiltonian.molecule import integrals_from_pyscf

        return cls.build(integrals_from_pyscf(mean_field))

    @classmethod
    def from_openfermion(
        cls, operator: Any, nelec: int | tuple[int, int] | None = None, *, multiplicity: int | None = None
    ) -> "Hamiltonian":
        """Take a ``QubitOperator``, ``FermionOperator``, ``InteractionOperator`` or ``MolecularData``."""
        from anqs_dist.hamiltonian.operators import convert_openfermion

        return convert_openfermion(operator, nelec=nelec, multiplicity=multiplicity)

    @classmethod
    def build(cls, integrals: Integrals) -> "Hamiltonian":
        """Find the symmetries of the integrals and a reference determinant."""
        n_qubits, masks = 2 * integrals.norb, find_orbital_parities(integrals)
        references = list_references(integrals, masks)
        sector = Sector(n_qubits, references[0], make_spin_masks(n_qubits), masks, len(references) == 1)
        return cls(integrals, sector)

    @property
    def n_qubits(self) -> int:
        """The number of qubits: twice the number of spatial orbitals."""
        return self.sector.n_qubits

    @property
    def integrals(self) -> Integrals | None:
        """The integrals, or None for a Hamiltonian known only as Pauli terms."""
        return self.operator if isinstance(self.operator, Integrals) else None

    @property
    def is_real(self) -> bool:
        """Whether the matrix among determinants is real."""
        return isinstance(self.operator, Integrals) or not np.iscomplexobj(self.operator.coefficients)

    @cached_property
    def paulis(self) -> PauliTable:
        """The Pauli terms, from the Jordan-Wigner transform if need be."""
        if isinstance(self.operator, PauliTable):
            return self.operator
        from anqs_dist.hamiltonian.jordan_wigner import transform_integrals

        return transform_integrals(self.operator)

    @property
    def reference_energies(self) -> dict[str, float]:
        """Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t`` and ``fci`` came with the input."""
        return dict(self.integrals.reference_energies) if self.integrals else {}

    @property
    def irrep(self) -> str | None:
        """The name of the sector's irrep, if the orbitals have names."""
        integrals = self.integrals
        if integrals is None or integrals.orbital_irreps is None:
            return None
        number = _find_irrep(integrals.orbital_irreps, self.sector.reference)
        return integrals.irrep_names[number] if number < len(integrals.irrep_names) else None

    def __repr__(self) -> str:
        sector = self.sector
        return f"Hamiltonian(n_qubits={self.n_qubits}, counts={sector.counts}, parities={sector.parities})"


def list_references(integrals: Integrals, parity_masks: tuple[int, ...]) -> list[int]:
    """Return a low determinant from each sector that may hold the wanted state, the lowest first."""
    n_qubits = 2 * integrals.norb
    in_mask = unpack_bits(pack_integers(parity_masks, n_qubits), n_qubits).astype(np.int64)
    labels = (1 << np.arange(len(parity_masks))) @ in_mask
    form = make_diagonal_form(integrals.h1, integrals.eri, integrals.core_energy)
    references = list(find_low_determinants(form, integrals.nelec, labels).values())
    if integrals.irrep is None or integrals.orbital_irreps is None:
        return references
    references = [
        each for each in references if _find_irrep(integrals.orbital_irreps, each) == integrals.irrep
    ]
    if not references:
        raise InputError("no determinant of these electrons and orbitals has the requested irrep")
    return references


def _find_irrep(orbital_irreps: tuple[int, ...], determinant: int) -> int:
    number = 0
    for qubit in range(determinant.bit_length()):
        number ^= orbital_irreps[qubit // 2] * (determinant >> qubit & 1)
    return number
