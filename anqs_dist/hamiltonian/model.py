"""The Hamiltonian that the solver takes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import compute_irrep, find_integral_sector
from anqs_dist.orbitals.integrals import Integrals, make_integrals


@dataclass(frozen=True, eq=False, repr=False)
class Hamiltonian:
    """A Hamiltonian, in hartree, and the symmetry sector in which its ground state is sought.

    Make one with `load_hamiltonian`, `from_pyscf`, `from_integrals` or `from_openfermion`. These also find
    the operator's symmetries and a reference determinant.

    A determinant is a string of qubits, each set if its spin orbital is occupied. Qubit 2p is orbital p with
    spin up and qubit 2p + 1 is the same orbital with spin down. Signs follow the Jordan-Wigner transform in
    that order. An operator that stays a sum of Pauli strings keeps its own order of qubits.

    Attributes:
        operator: The one- and two-electron integrals or, for an operator that has no real, spin-free ones,
            its Pauli terms.
        sector: The conserved electron counts and parities, and a determinant that has their values.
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
        """Make a Hamiltonian from real integrals over orthonormal spatial orbitals, which are copied.

            H = E_0 + sum h_pq a+(p,u) a(q,u) + 1/2 sum (pq|rs) a+(p,u) a+(r,v) a(s,v) a(q,u)

        The sums run over the orbitals p, q, r, s and the spins u, v. Symmetries are found from which
        integrals vanish, and the orbitals may be in any order.

        Args:
            h1: h_pq in hartree, symmetric, shape ``(norb, norb)``.
            eri: (pq|rs) in hartree and in chemists' order: shape ``(norb,) * 4``, or packed 4- or 8-fold as
                by PySCF's ``ao2mo``.
            nelec: The number of electrons, or those of spin up and of spin down. A total is divided by the
                multiplicity or, without one, as evenly as it can be.
            core_energy: E_0 in hartree: the nuclear repulsion and the energy of any frozen electrons.
            multiplicity: 2S + 1 of the wanted state, which is sought with |S_z| = S. None seeks the lowest
                state with these electron counts, whatever its spin.

        Raises:
            InputError: If the integrals are not real, finite, Hermitian, in chemists' order and of matching
                shapes; if they exceed the limit on orbitals or the memory; or if the electrons do not fit
                the orbitals and the multiplicity.
        """
        return cls.build(make_integrals(h1, eri, nelec, core_energy=core_energy, multiplicity=multiplicity))

    @classmethod
    def from_pyscf(cls, mean_field: Any) -> "Hamiltonian":
        """Make a Hamiltonian from the orbitals, the electrons and the spin of a PySCF mean field.

        All orbitals are active and are taken as they are; of an unrestricted calculation, the spin-up ones
        serve both spins. Density fitting, if it was used, gives the two-electron integrals too. The energy
        of a converged Hartree-Fock calculation becomes ``reference_energies["hf"]``.

        Args:
            mean_field: A molecular RHF, ROHF, UHF or Kohn-Sham object that has been run. One that has not
                converged is taken with a warning.

        Raises:
            InputError: If it is of another kind or periodic; if it has a solvent model, no orbitals, complex
                ones or a spin-dependent core Hamiltonian; or if its integrals exceed the limit on orbitals
                or the memory.
        """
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
        """Make a Hamiltonian from an OpenFermion object, whose coefficients are taken to be in hartree.

        An operator that comes from real, spin-free integrals is turned back into them, whether its spins
        alternate or all the spin-up ones come first. Any other stays a sum of Pauli strings.

        Args:
            operator: A ``QubitOperator``, ``FermionOperator``, ``InteractionOperator`` or ``MolecularData``.
                Only the last knows its electrons and multiplicity; those given here override them.
            nelec: The number of electrons, or those of spin up and of spin down. A molecule's operator needs
                it. A spin model or a tapered operator is solved without it, over all states of its qubits.
            multiplicity: 2S + 1 of the wanted state; None for the lowest of any spin. For an operator that
                is not spin-free it fixes only S_z.
            encoding: That of a ``QubitOperator``: ``jordan-wigner`` (the default), ``bravyi-kitaev`` or
                ``parity``. The operator is decoded, so that determinants in the result are occupations.

        Raises:
            InputError: If OpenFermion is not installed; if the operator is of another type, is not Hermitian
                or has no integrals yet; if ``nelec`` is needed and missing, or given and not conserved; or
                if the electrons, the multiplicity or the encoding do not fit the operator.
        """
        from anqs_dist.hamiltonian.qubits.fermions import convert_openfermion

        return cls(*convert_openfermion(operator, nelec=nelec, multiplicity=multiplicity, encoding=encoding))

    @classmethod
    def build(cls, integrals: Integrals) -> "Hamiltonian":
        """Make a Hamiltonian from an `Integrals` record, which is neither checked nor copied.

        Raises:
            InputError: If no determinant has the irrep that the record asks for.
        """
        return cls(integrals, find_integral_sector(integrals))

    @property
    def n_qubits(self) -> int:
        """The number of qubits: for a molecule, twice the number of active spatial orbitals."""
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
        from anqs_dist.hamiltonian.qubits.jordan_wigner import transform_integrals

        return transform_integrals(self.operator)

    @property
    def reference_energies(self) -> dict[str, float]:
        """Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t`` and ``fci`` came with the input, in hartree."""
        return dict(self.integrals.reference_energies) if self.integrals else {}

    @property
    def assumptions(self) -> dict[str, Any]:
        """What was given or taken for granted on the way from the input. None marks what it cannot tell.

        The keys are ``charge``, ``multiplicity``, ``electrons`` (the active ones), ``frozen_orbitals``
        (their number), ``basis``, ``functions`` (spherical or Cartesian) and ``unit`` (of the coordinates).
        """
        integrals = self.integrals
        counts = self.sector.counts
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
        """The name of the reference determinant's irrep, or None if the orbitals have no irrep labels."""
        integrals = self.integrals
        if integrals is None or integrals.orbital_irreps is None:
            return None
        number = compute_irrep(integrals.orbital_irreps, self.sector.reference)
        return integrals.irrep_names[number] if number < len(integrals.irrep_names) else None

    def __repr__(self) -> str:
        sector = self.sector
        return f"Hamiltonian(n_qubits={self.n_qubits}, counts={sector.counts}, parities={sector.parities})"
