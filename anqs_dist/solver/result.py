"""What a run returns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np

from anqs_dist.cluster.coordination import Where, describe_cluster, start_workers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.methods.vmc.start import BackflowNetwork
from anqs_dist.properties import atomic_orbitals, observables
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.storage.files import check_new_path

Network: TypeAlias = TrainedNetwork | BackflowNetwork


class Hardware(TypedDict, total=False):
    """Where density matrices are computed, as in ``solve``. Without either, on this process's CPU."""

    client: Where
    device: str


@dataclass(frozen=True, eq=False)
class Result:
    """Energies are in hartree, and are None only if the run stopped before it could find them.

    Attributes:
        energy: The best variational energy: an upper bound, never including PT2. With ``vmc`` it is a
            Monte Carlo mean, and a bound only within its error.
        method: The one that gave it.
        energy_error, s_squared_error: The standard errors of Monte Carlo means; else None.
        estimated_error: How far ``energy`` probably lies above the exact energy; None, with a note, when
            that cannot be told.
        best_estimate, best_estimate_error: Of the exact energy, and not variational; None likewise.
        accuracy_reached: Whether that error is within ``accuracy``; None if none was asked for.
        network_energy: The lowest variational energy of the network's own amplitudes on a batch.
        subspace_energy: The lowest eigenvalue of H among the determinants of that batch.
        refined_energy: The lowest eigenvalue in the refined or selected space, if there is one.
        pt2_correction: The Epstein-Nesbet correction to the refined energy, if asked for.
        pt2_error: Its standard error; 0 if it was summed exactly.
        extrapolated_energy: The corrected energy, extrapolated to no correction. It is not variational.
        extrapolation_error: A guide to its error; None, with a note, where there is cause to distrust it.
        s_squared: The total spin S(S + 1) of the final state.
        ipr: The inverse participation ratio of the final state.
        irrep: The name of its irrep, if the orbitals have names.
        parities: Its value, 0 or 1, under each Z2 symmetry found.
        n_determinants: The number of its determinants.
        converged: Whether the network had stopped improving, or ``sci`` had reached its size or accuracy.
        stop_reason: ``converged``, ``iterations``, ``time_limit`` or ``signal``; short of an accuracy, also
            ``memory`` or ``determinants``; None if it has not ended.
        seconds: The time spent solving, over all resumptions.
        reference_energies: Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t`` and ``fci`` were computed.
        assumptions: The charge, multiplicity, frozen orbitals and so on that the input was taken to mean.
        notes: The warnings that bear on this result.
        determinants: The final state's, uint64, shape ``(n, words)``.
        coefficients: The final state's, normalised.
        history: For each column of the history, its value at every iteration.
        network: For ``solve(..., initial=result)``.
        sampled: All that ``vmc`` measured.
    """

    energy: float | None
    network_energy: float | None
    subspace_energy: float | None
    refined_energy: float | None
    pt2_correction: float | None
    pt2_error: float | None
    extrapolated_energy: float | None
    extrapolation_error: float | None
    s_squared: float | None
    ipr: float | None
    irrep: str | None
    parities: list[int]
    n_qubits: int
    n_determinants: int
    n_parameters: int
    iterations: int
    converged: bool
    stop_reason: str | None
    seconds: float
    reference_energies: dict[str, float]
    notes: list[str]
    hamiltonian: Hamiltonian = field(repr=False)
    determinants: np.ndarray = field(repr=False)
    coefficients: np.ndarray = field(repr=False)
    history: dict[str, np.ndarray] = field(repr=False)
    network: Network | None = field(repr=False)
    assumptions: dict[str, Any] = field(default_factory=dict)
    method: str = "anqs"
    energy_error: float | None = None
    s_squared_error: float | None = None
    sampled: VmcEstimate | None = field(default=None, repr=False)
    estimated_error: float | None = None
    best_estimate: float | None = None
    best_estimate_error: float | None = None
    accuracy_reached: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON object of the command line: every field but the bulky ones."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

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
    def _open_densities(self, client: Where = None, device: str | None = None) -> Iterator[DensityMatrices]:
        self._require_state()
        if not observables.has_spin_orbitals(self.hamiltonian):
            raise InputError(
                "density matrices need spin orbitals with a fixed number of electrons of each spin, and this "
                "Hamiltonian's qubits are not such; its leading determinants can still be listed"
            )
        coefficients = self.coefficients.astype(np.result_type(self.coefficients, np.float64))
        coefficients /= np.linalg.norm(coefficients)
        cluster = describe_cluster(client, device or ("cpu" if client is None else "auto"), 1)
        with start_workers(cluster) as coordinator:
            yield DensityMatrices(coordinator, self.determinants, coefficients, self.n_qubits // 2)

    def _require_state(self) -> None:
        if self.sampled:
            raise InputError(
                "method=vmc lists no determinants, and measures only one-particle properties and "
                "spin correlations"
            )
        if not len(self.determinants):
            raise InputError("this run has no state yet; go on with it by `anqs resume` first")
