"""What a run returns."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, fields
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias, TypedDict, Unpack

import numpy as np

from anqs_dist.cluster.coordination import Where, describe_cluster, start_workers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.external import Terms
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.methods.vmc.start import BackflowNetwork
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties import atomic_orbitals, observables
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.properties.transitions import make_transition_rdm1
from anqs_dist.storage.files import check_new_path

Network: TypeAlias = TrainedNetwork | BackflowNetwork

# The JSON keys that list a field of each root.
_BY_ROOT = {
    "energies": "energy",
    "root_s_squared": "s_squared",
    "root_irreps": "irrep",
    "root_determinants": "n_determinants",
    "root_pt2_corrections": "pt2_correction",
    "root_pt2_errors": "pt2_error",
    "root_extrapolated_energies": "extrapolated_energy",
    "root_extrapolation_errors": "extrapolation_error",
    "root_estimated_errors": "estimated_error",
    "root_best_estimates": "best_estimate",
    "root_best_estimate_errors": "best_estimate_error",
    "transition_dipoles": "transition_dipole",
    "oscillator_strengths": "oscillator_strength",
}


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
        excited: With several ``roots``, the result of each above this one, by rising energy.
        transition_dipole: Of an excited root: <lowest|dipole|this> in atomic units, up to its sign; None if
            the input has no dipole integrals.
        oscillator_strength: That of the same transition, in the length gauge.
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
    excited: tuple["Result", ...] = field(default=(), repr=False)
    transition_dipole: list[float] | None = field(default=None, repr=False)
    oscillator_strength: float | None = field(default=None, repr=False)

    @property
    def roots(self) -> list["Result"]:
        """This result and the excited ones. Each has its own error estimate, state and properties."""
        return [] if self.energy is None else [self, *self.excited]

    @property
    def energies(self) -> list[float]:
        """The energy of each root, ascending."""
        return [root.energy for root in self.roots if root.energy is not None]

    @property
    def root_s_squared(self) -> list[float | None]:
        """The total spin S(S + 1) of each root."""
        return [root.s_squared for root in self.roots]

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON object of the command line: every field but the bulky ones, and lists by root."""
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        return own | {key: [getattr(root, name) for root in self.roots] for key, name in _BY_ROOT.items()}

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

    def make_transition_rdm1(self, other: "Result", **hardware: Unpack[Hardware]) -> np.ndarray:
        """Return <self|a+_q a_p|other> at ``[p, q]``, summed over spins, for two roots of one run."""
        if other.hamiltonian.operator is not self.hamiltonian.operator or np.iscomplexobj(self.coefficients):
            raise InputError("a transition density matrix needs two real roots of the same result")
        with self._start_workers(**hardware) as coordinator:
            bra, ket = (Terms(each.determinants, each.coefficients) for each in (self, other))
            return make_transition_rdm1(coordinator, bra, ket, self.n_qubits // 2)

    def compute_transition_dipole(self, other: "Result", **hardware: Unpack[Hardware]) -> np.ndarray:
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
