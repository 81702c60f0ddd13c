"""The properties of a result's state: density matrices, and all that follows from them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from os import PathLike
from pathlib import Path
from typing import Self, TypedDict, Unpack

import numpy as np

from anqs_dist.cluster.coordination import Where, describe_cluster, start_workers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.external import Terms
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties import atomic_orbitals, observables
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.properties.transitions import make_transition_rdm1
from anqs_dist.storage.files import check_new_path


class Hardware(TypedDict, total=False):
    """Where density matrices are computed, as in ``solve``. Without either, on this process's CPU."""

    client: Where
    device: str


class StateProperties:
    """The part of ``Result`` that computes from its state. Nothing is cached, so each call does it anew."""

    hamiltonian: Hamiltonian
    determinants: np.ndarray
    coefficients: np.ndarray
    n_qubits: int
    sampled: VmcEstimate | None

    def make_rdm1(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the one-particle density matrix. These four methods follow PySCF's conventions."""
        return np.add(*self.make_rdm1s(**hardware))

    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1a, dm1b)``."""
        if self.sampled:
            return self.sampled.rdm1s[0].copy(), self.sampled.rdm1s[1].copy()
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm1s()

    def make_rdm12(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1, dm2)``, summed over spins."""
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm12()

    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return ``((dm1a, dm1b), (dm2aa, dm2ab, dm2bb))``."""
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm1s(), densities.make_rdm2s()

    def make_transition_rdm1(self, other: Self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <self|a+_q a_p|other> at ``[p, q]``, summed over spins, for two roots of one run."""
        if other.hamiltonian.operator is not self.hamiltonian.operator or np.iscomplexobj(self.coefficients):
            raise InputError("a transition density matrix needs two real roots of the same result")
        with self._start_workers(**hardware) as coordinator:
            bra, ket = (Terms(each.determinants, each.coefficients) for each in (self, other))
            return make_transition_rdm1(coordinator, bra, ket, self.n_qubits // 2)

    def compute_transition_dipole(self, other: Self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <self|dipole|other> in atomic units, for two different roots of one run."""
        return observables.compute_transition_dipole(
            self.hamiltonian, self.make_transition_rdm1(other, **hardware)
        )

    def write_densities(self, path: str | PathLike[str], **hardware: Unpack[Hardware]) -> None:
        """Write all the density matrices, and the integrals, to a new ``.npz`` file.

        ``vmc`` has the spin correlations in place of the two-particle matrices.
        """
        path = Path(path).expanduser()
        check_new_path(path)
        if self.sampled:
            arrays = observables.name_densities(self.make_rdm1s()) | {
                "spin_correlations": self.sampled.spin_correlations
            }
        else:
            arrays = observables.name_densities(*self.make_rdm12s(**hardware))
        observables.write_densities(path, arrays, self.hamiltonian.integrals)

    def make_ao_rdm1(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the density matrix over PySCF's atomic orbitals, with the frozen electrons in it."""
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
        """Return <S_p . S_q> for each two orbitals of ``hamiltonian``. They add up to S^2."""
        if self.sampled:
            return self.sampled.spin_correlations.copy()
        return observables.compute_spin_correlations(*self.make_rdm12s(**hardware))

    def compute_natural_occupations(self, **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the occupations of the natural orbitals, the largest first."""
        return observables.compute_natural_occupations(self.make_rdm1(**hardware))

    def compute_dipole(self, *, unit: str = "debye", **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return the dipole moment about the origin, in ``debye`` or ``au``."""
        return observables.compute_dipole(self.hamiltonian, self.make_rdm1(**hardware), unit=unit)

    def list_leading_determinants(self, count: int = 10) -> list[observables.LeadingDeterminant]:
        """Return the determinants of greatest weight."""
        self._require_state()
        return observables.list_leading_determinants(
            self.hamiltonian, self.determinants, self.coefficients, count
        )

    @contextmanager
    def _open_densities(self, **hardware: Unpack[Hardware]) -> Iterator[DensityMatrices]:
        with self._start_workers(**hardware) as coordinator:
            coefficients = self.coefficients.astype(np.result_type(self.coefficients, np.float64))
            coefficients /= np.linalg.norm(coefficients)
            yield DensityMatrices(coordinator, self.determinants, coefficients, self.n_qubits // 2)

    def _start_workers(
        self, client: Where = None, device: str | None = None
    ) -> AbstractContextManager[Coordinator]:
        self._require_state()
        if not observables.has_spin_orbitals(self.hamiltonian):
            raise InputError(
                "density matrices need spin orbitals with a fixed number of electrons of each spin, and this "
                "Hamiltonian's qubits are not such; its leading determinants can still be listed"
            )
        return start_workers(describe_cluster(client, device or ("cpu" if client is None else "auto"), 1))

    def _require_state(self) -> None:
        if self.sampled:
            raise InputError(
                "method=vmc lists no determinants, and measures only one-particle properties and "
                "spin correlations"
            )
        if not len(self.determinants):
            raise InputError("this run has no state yet; go on with it by `anqs resume` first")
