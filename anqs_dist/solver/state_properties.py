"""The properties of a result's state: density matrices, and all that follows from them."""

from collections.abc import Callable
from operator import itemgetter
from os import PathLike
from pathlib import Path
from typing import Self, Unpack

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.properties import atomic_orbitals, observables
from anqs_dist.properties.state import CIState, Estimate, Hardware, Observable, State, open_workers
from anqs_dist.properties.transitions import make_transition_rdm1
from anqs_dist.storage.files import check_new_path


class StateProperties:
    """The methods of ``Result`` that compute from its state. Each call computes its density matrices anew."""

    hamiltonian: Hamiltonian
    determinants: np.ndarray
    coefficients: np.ndarray
    n_qubits: int
    own_state: State | None

    @property
    def state(self) -> State:
        """The wave function, from which all properties come."""
        return self.own_state or CIState(self.hamiltonian, self.determinants, self.coefficients)

    def expect(self, observable: Observable, **hardware: Unpack[Hardware]) -> Estimate:
        """Return the expectation value of an operator of your own, with its standard error if it is sampled.

        Args:
            observable: Any object with the method ``list_elements``; see ``properties.state.Observable``.
            **hardware: As in ``make_rdm1``.
        """
        return self.state.expect(observable, **hardware)

    def make_rdm1(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return dm1[p, q] = <a+_q a_p>, summed over spins; shape ``(norb, norb)``.

        All density matrices follow PySCF's conventions, and are over the active orbitals of ``hamiltonian``.
        Every method that needs them takes ``client`` and ``device`` as ``solve`` does, and without those
        computes on this process's CPU.

        Raises:
            InputError: If the run has no state yet, or its qubits are not spin orbitals.
        """
        return np.add(*self.make_rdm1s(**hardware))

    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1a, dm1b)``, the parts of ``make_rdm1`` with spin up and with spin down."""
        return self.state.make_rdm1s(**hardware)

    def make_rdm12(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1, dm2)``, summed over spins. ``vmc`` samples both afresh.

        dm2[p, q, r, s] = <a+_p a+_r a_s a_q>, shape ``(norb,) * 4``. So for real orbitals and states,

            E = E_core + sum_pq h_pq dm1[p, q] + 1/2 sum_pqrs (pq|rs) dm2[p, q, r, s].
        """
        return self.state.make_rdm12(**hardware)

    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return ``((dm1a, dm1b), (dm2aa, dm2ab, dm2bb))``. In dm2ab, p and q have spin up."""
        return self.state.make_rdm12s(**hardware)

    def make_transition_rdm1(self, other: Self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <self|a+_q a_p|other> at ``[p, q]``, summed over spins; shape ``(norb, norb)``.

        Raises:
            InputError: Unless both are real roots of one result, and so over the same orbitals.
        """
        if other.hamiltonian.operator is not self.hamiltonian.operator or np.iscomplexobj(self.coefficients):
            raise InputError("a transition density matrix needs two real roots of the same result")
        bra, ket = self.state.get_terms(), other.state.get_terms()
        observables.require_spin_orbitals(self.hamiltonian)
        with open_workers(None, **hardware) as coordinator:
            return make_transition_rdm1(coordinator, bra, ket, self.n_qubits // 2)

    def compute_transition_dipole(self, other: Self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <self|dipole|other> in atomic units, shape ``(3,)``, for two different roots of one run."""
        return observables.compute_transition_dipole(
            self.hamiltonian, self.make_transition_rdm1(other, **hardware)
        )

    def make_densities(self, **hardware: Unpack[Hardware]) -> dict[str, np.ndarray]:
        """Return ``dm1``, ``dm1a``, ``dm1b``, ``dm2``, ``dm2aa``, ``dm2ab`` and ``dm2bb`` by name.

        ``vmc`` adds ``spin_correlations``, and the standard errors of all eight as ``dm1_error`` and so on.
        """
        return self.state.name_densities(**hardware)

    def estimate_property_errors(self) -> dict[str, np.ndarray]:
        """Return the standard errors of the one-particle properties; nothing, unless they are sampled.

        The keys are ``dm1``, ``dm1a``, ``dm1b``, ``natural_occupations``, ``dipole_debye`` and ``dipole_au``,
        as far as the input has a dipole.
        """
        functions: dict[str, Callable[[np.ndarray], np.ndarray]] = {
            "dm1": lambda dm1s: np.add(*dm1s),
            "dm1a": itemgetter(0),
            "dm1b": itemgetter(1),
            "natural_occupations": lambda dm1s: np.linalg.eigvalsh(np.add(*dm1s))[::-1],
        }
        if observables.has_dipole(self.hamiltonian):
            functions["dipole_au"] = lambda dm1s: observables.compute_transition_dipole(
                self.hamiltonian, np.add(*dm1s)
            )
            functions["dipole_debye"] = lambda dm1s: observables.DEBYE_PER_AU * functions["dipole_au"](dm1s)
        errors = {name: self.state.estimate_error(function) for name, function in functions.items()}
        return {name: error for name, error in errors.items() if error is not None}

    def write_densities(self, path: str | PathLike[str], **hardware: Unpack[Hardware]) -> None:
        """Write the arrays of ``make_densities`` to a new ``.npz`` file.

        As far as they are known, it also gets ``h1``, ``eri``, ``core_energy`` and ``orbitals``.
        """
        path = Path(path).expanduser()
        check_new_path(path)
        observables.write_densities(path, self.make_densities(**hardware), self.hamiltonian.integrals)

    def make_ao_rdm1(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return dm1 over PySCF's atomic orbitals, frozen electrons included; shape ``(nao, nao)``."""
        core, active = atomic_orbitals.get_orbitals(self.hamiltonian.integrals)
        return atomic_orbitals.make_ao_density(core, active, self.make_rdm1(**hardware))

    def write_molden(self, path: str | PathLike[str], **hardware: Unpack[Hardware]) -> None:
        """Write the natural orbitals and their occupations to a new Molden file."""
        path, integrals = Path(path).expanduser(), self.hamiltonian.integrals
        check_new_path(path)
        core, active = atomic_orbitals.get_orbitals(integrals)
        molecule = (integrals and integrals.molecule) or {}
        text = atomic_orbitals.format_molden(molecule, core, active, self.make_rdm1(**hardware))
        observables.write_new_file(path, lambda file: file.write(text.encode()))

    def compute_spin_correlations(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <S_p . S_q> for the orbitals of ``hamiltonian``, shape ``(norb, norb)``. Its sum is S^2."""
        return self.state.measure_spin_correlations(**hardware)[0]

    def compute_natural_occupations(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the eigenvalues of dm1, between 0 and 2, the largest first; shape ``(norb,)``."""
        return observables.compute_natural_occupations(self.make_rdm1(**hardware))

    def compute_dipole(self, *, unit: str = "debye", **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the dipole moment of the nuclei and all electrons about the origin, shape ``(3,)``.

        ``unit`` is ``debye`` or ``au``.

        Raises:
            InputError: If the input had no dipole integrals, as an FCIDUMP has none.
        """
        return observables.compute_dipole(self.hamiltonian, self.make_rdm1(**hardware), unit=unit)

    def list_leading_determinants(self, count: int = 10) -> list[observables.LeadingDeterminant]:
        """Return at most ``count`` determinants, by falling weight.

        Each has its ``coefficient``, its ``weight`` |c|^2, and ``occupations``: for each orbital 2, a (spin
        up), b (spin down) or 0; without orbitals, each qubit's bit.
        """
        return observables.list_leading_determinants(self.hamiltonian, *self.state.get_terms(), count)
