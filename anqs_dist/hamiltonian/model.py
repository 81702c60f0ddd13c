"""The Hamiltonian that the solver takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals, make_integrals
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import compute_irrep, find_integral_sector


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
        from anqs_dist.hamiltonian.mean_field import integrals_from_pyscf

        return cls.build(integrals_from_pyscf(mean_field))

    @classmethod
    def from_openfermion(
        cls,
        operator: Any,
        nelec: int | tuple[int, int] | None = None,
        *,
        multiplicity: int | None = None,
        encoding: str | None = None,
    ) -> "Hamiltonian":
        """Take a ``QubitOperator``, ``FermionOperator``, ``InteractionOperator`` or ``MolecularData``.

        ``encoding`` is that of a ``QubitOperator``: ``jordan-wigner``, ``bravyi-kitaev`` or ``parity``.
        """
        from anqs_dist.hamiltonian.fermions import convert_openfermion

        return cls(*convert_openfermion(operator, nelec=nelec, multiplicity=multiplicity, encoding=encoding))

    @classmethod
    def build(cls, integrals: Integrals) -> "Hamiltonian":
        """Find the symmetries of the integrals and a reference determinant."""
        return cls(integrals, find_integral_sector(integrals))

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
    def assumptions(self) -> dict[str, Any]:
        """What was given or taken for granted on the way from the input. None marks what it cannot tell."""
        integrals, counts = self.integrals, self.sector.counts
        source = integrals.source if integrals else {}
        functions = "cartesian" if source.get("cartesian") else "spherical"
        return {
            "charge": source.get("charge"),
            "multiplicity": integrals.multiplicity if integrals else None,
            "electrons": sum(counts) if counts else None,
            "frozen_orbitals": source.get("frozen_orbitals", 0) if integrals else None,
            "basis": source.get("basis"),
            "functions": functions if "charge" in source else None,
            "unit": source.get("unit"),
        }

    @property
    def irrep(self) -> str | None:
        """The name of the sector's irrep, if the orbitals have names."""
        integrals = self.integrals
        if integrals is None or integrals.orbital_irreps is None:
            return None
        number = compute_irrep(integrals.orbital_irreps, self.sector.reference)
        return integrals.irrep_names[number] if number < len(integrals.irrep_names) else None

    def __repr__(self) -> str:
        sector = self.sector
        return f"Hamiltonian(n_qubits={self.n_qubits}, counts={sector.counts}, parities={sector.parities})"
