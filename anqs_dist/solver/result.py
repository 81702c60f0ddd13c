"""What a run returns."""

from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.anqs.start import TrainedNetwork
from anqs_dist.methods.run import Run
from anqs_dist.methods.vmc.estimation import VmcEstimate
from anqs_dist.methods.vmc.network import SampledNetwork
from anqs_dist.properties.state import State
from anqs_dist.solver.state_properties import StateProperties

Network: TypeAlias = TrainedNetwork | SampledNetwork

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


@dataclass(frozen=True, eq=False)
class Result(StateProperties):
    """The outcome of a run: its energies, their estimated errors, and its state |psi> = sum_i c_i |x_i>.

    Energies are in hartree, and include the nuclear repulsion and any frozen core. A field is None if the
    run's method or settings do not give it, or if the run stopped before it came so far. With several
    ``roots`` this is the result of the lowest, and ``excited`` holds the others.

    Attributes:
        energy: The best variational energy: an upper bound, never including PT2. With ``vmc`` it is a
            Monte Carlo mean, and a bound only within its error.
        method: The one that gave it: ``anqs``, ``sci`` or ``vmc``; ``auto`` if it stopped before it chose.
        energy_error: The standard error of a Monte Carlo ``energy``.
        estimated_error: How far ``energy`` probably lies above the exact (full CI) energy; None, with a note,
            when that cannot be told.
        best_estimate: ``energy`` less ``estimated_error``. It is not variational.
        best_estimate_error: The uncertainty of that; no bound.
        accuracy_reached: Whether that uncertainty is within ``accuracy``, for this root and all in
            ``excited``; None if no accuracy was asked for.
        network_energy: The lowest variational energy of the network's own amplitudes on a batch.
        subspace_energy: The lowest eigenvalue of H among the determinants of that batch.
        refined_energy: The eigenvalue of H in the refined or selected space, if there is one.
        pt2_correction: The Epstein-Nesbet second-order correction, to be added to ``energy``.
        pt2_error: Its standard error; 0 if it was summed exactly.
        extrapolated_energy: The corrected energy, extrapolated to no correction. It is not variational.
        extrapolation_error: A guide to its error; None, with a note, where there is cause to distrust it.
        s_squared: <S^2>, which is S(S + 1) for a pure spin; None if the qubits are not spin orbitals.
        s_squared_error: Its standard error, if it is a Monte Carlo mean.
        ipr: The inverse participation ratio sum_i |c_i|^4: 1 for one determinant, 1/n for n of equal weight.
        irrep: The name of the state's irrep, if the orbitals have names.
        parities: The state's value, 0 or 1, under each Z2 symmetry that was found.
        n_qubits: Twice the number of active orbitals, for a molecule.
        n_determinants: The number of determinants in the state; 0 with ``vmc``.
        n_parameters: The number of the network's parameters; 0 with ``sci``.
        iterations: The iterations of training, or the rounds of ``sci``.
        converged: Whether the network had stopped improving, or ``sci`` had reached its size or accuracy.
        stop_reason: ``converged``, ``iterations``, ``time_limit`` or ``signal``; ``memory`` if the next space
            would not fit; ``determinants`` if that limit came before the accuracy; None if it has not ended.
        seconds: The time spent solving, over all resumptions.
        reference_energies: Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t`` and ``fci`` were computed.
        assumptions: The charge, multiplicity, frozen orbitals and so on that the input was taken to mean.
        notes: The warnings that bear on this result.
        hamiltonian: The one that was solved. The state and its properties refer to its orbitals, which
            ``vmc`` and ``optimize_orbitals`` may have rotated.
        determinants: The x_i; uint64, shape ``(n, words)``. Qubit q is bit ``q % 64`` of word ``q // 64``. In
            a molecule, qubit 2p is orbital p with spin up and 2p + 1 with spin down.
        coefficients: The c_i, normalised; shape ``(n,)``.
        history: For each column of ``anqs show --history``, its values; shape ``(iterations,)``. With
            several roots on top of a network, these are still the training's.
        network: The trained network, for ``solve(..., initial=result)``.
        sampled: All that ``vmc`` measured.
        excited: With several ``roots``, the result of each above this one, by rising energy.
        transition_dipole: Of an excited root: x, y and z of <lowest|dipole|this> in atomic units, up to a
            common sign; None if the input has no dipole integrals.
        oscillator_strength: 2/3 (E - E_lowest) |transition_dipole|^2, which is that in the length gauge.
        own_state: What ``state`` gives, if the method does not list determinants.
        variance: <H^2> - <H>^2 of a Monte Carlo state, in hartree^2, without the noise of the sampled
            couplings.
        variance_error: Its standard error.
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
    own_state: State | None = field(default=None, repr=False)
    variance: float | None = None
    variance_error: float | None = None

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


def make_result(run: Run[Any]) -> Result:
    """Sum up a run. The fields that its method has not found are None, or empty."""
    hamiltonian, found = run.hamiltonian, run.describe()
    shared: dict[str, Any] = dict.fromkeys(each.name for each in fields(Result) if each.default is MISSING)
    shared |= {
        "parities": [],
        "n_qubits": hamiltonian.n_qubits,
        "n_determinants": 0,
        "n_parameters": 0,
        "converged": found.get("converged", False),
        "reference_energies": hamiltonian.reference_energies,
        "assumptions": hamiltonian.assumptions,
        "hamiltonian": hamiltonian,
        "determinants": np.zeros((0, count_words(hamiltonian.n_qubits)), np.uint64),
        "coefficients": np.zeros(0),
        "method": run.settings.method,
        "iterations": run.iteration,
        "stop_reason": run.stop_reason,
        "seconds": run.seconds,
        "history": run.history.to_columns(),
        "accuracy_reached": False if run.settings.accuracy else None,
    }
    excited = tuple(Result(**shared | each) for each in found.get("excited", ()))
    found |= {"notes": [*run.notes, *found.get("notes", ())], "excited": excited}
    return Result(**shared | found)
