"""Orbitals in which a selected CI needs fewer determinants.

The variational energy of a small selected state is minimised over rotations U = exp(K), with K antisymmetric.
Its gradient in K is 2 (F - F^T), for the generalised Fock matrix F. The CI coefficients add nothing to that,
as the energy is stationary in them, but they do lower the curvature by far. So the state is diagonalised
again after each rotation, and L-BFGS learns the curvature of the relaxed energy.

Yao and Umrigar, J. Chem. Theory Comput. 17, 4183 (2021), find this coupling of coefficients and orbitals
crucial for fast convergence, and recommend BFGS as one way to include it.
"""

import logging
import time
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import expm
from threadpoolctl import threadpool_limits

from anqs_dist.bits import pack_integers, unpack_bits, unpack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.blocks import list_spin_partners
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import find_orbital_parities
from anqs_dist.kernels.spin_flip import unfold
from anqs_dist.limits import require_orbitals
from anqs_dist.methods.accuracy import ErrorEstimate
from anqs_dist.methods.history import History
from anqs_dist.methods.interface import Progress
from anqs_dist.methods.run import Execution, Run
from anqs_dist.methods.sci.checkpoints import pack_spectrum, unpack_spectrum
from anqs_dist.methods.sci.description import describe_state
from anqs_dist.methods.sci.screening import Screening
from anqs_dist.methods.sci.settings import DEFAULT_DETERMINANTS, SciSettings
from anqs_dist.methods.sci.space import CONVERGED, PASSING, CISpace, Round, load_states
from anqs_dist.methods.sci.spectrum import Spectrum, plan_size
from anqs_dist.methods.sci.subspace import SubspaceSolver
from anqs_dist.methods.sci.vectors import Shard
from anqs_dist.optimize.quasi_newton import QuasiNewton
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.localisation import find_split_rotation
from anqs_dist.orbitals.rotation import compute_curvatures, compute_fock, rotate_integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.storage import codec
from anqs_dist.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)

# The small state has this part of the final one's determinants, within these limits.
_PART = 1 / 10
_LEAST_SIZE, _MOST_SIZE = 5000, 100_000
# The orbitals from which to start, each of which is tried in turn.
_STARTS = ("given", "natural", "split-localised")
_STEPS_PER_SELECTION = 3
# A selection tries so many times the determinants that it keeps.
_EXCESS = 1.5
_MOST_STEPS = 60
# It ends when two selections gain less than this part of all that has been gained, or so many hartree.
_RELATIVE_GAIN = 0.06
_LEAST_GAIN = 2e-6
# Added to the Hessian's diagonal, in hartree, to keep it positive.
_LEAST_CURVATURE = 1e-4
# The largest trust radius on each element of K, in radians.
_MOST_ANGLE = 0.3
# A key of the integrals' ``source`` until they are optimised. So one record tells both, whatever stops a run.
_DUE = "to_be_optimised"
_SERIES = "rotation"


@dataclass(frozen=True)
class _Checkpoint:
    """An optimisation as far as it has come.

    Attributes:
        space: The small state, in the orbitals of ``rotation``.
        rotation: Those orbitals as columns, over the run's first ones.
        history: A row for each start and each step.
        n_starts: How many of the starts have been tried.
        is_localised: Whether the orbitals have lost their irreps.
        energies: That of each step.
        step, gradient, curvatures: The step K to take next, and the derivatives that it came from.
        radius: The trust radius, in radians.
    """

    space: CISpace = field(metadata=codec.UNSTORED)
    history: History = field(metadata=codec.UNSTORED)
    rotation: np.ndarray
    n_starts: int = 1
    is_localised: bool = False
    energies: tuple[float, ...] = ()
    step: np.ndarray = field(default_factory=lambda: np.zeros(0))
    gradient: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curvatures: np.ndarray = field(default_factory=lambda: np.zeros(0))
    radius: float = _MOST_ANGLE
    optimiser: QuasiNewton = field(default_factory=QuasiNewton)


class OrbitalOptimisation:
    """The stage of a run that rotates its orbitals, as a ``Method``. The exact energy stays the same."""

    def __init__(self, run: Run[SciSettings]) -> None:
        if (integrals := run.hamiltonian.integrals) is None:
            raise TypeError("orbital optimisation needs integrals")
        self._run, self._integrals = run, integrals
        final = run.settings.determinants or DEFAULT_DETERMINANTS
        self._size = min(final, max(_LEAST_SIZE, min(_MOST_SIZE, round(_PART * final))))
        saved = run.store.load_checkpoint(_SERIES) if run.store else None
        self._saved = self._latest = self._unpack(saved) if saved else None
        self._loaded: np.ndarray | None = None

    @staticmethod
    def mark(hamiltonian: Hamiltonian) -> Hamiltonian:
        """Return a Hamiltonian for which ``is_due`` holds.

        Raises:
            InputError: If there are no integrals, or no memory for six copies of them.
        """
        if (integrals := hamiltonian.integrals) is None:
            raise InputError("optimize_orbitals needs integrals, and this is a bare qubit operator")
        require_orbitals(integrals.norb, copies=6)
        return replace(hamiltonian, operator=replace(integrals, source=integrals.source | {_DUE: True}))

    @staticmethod
    def is_due(run: Run[SciSettings]) -> bool:
        """Tell whether a run's orbitals are still to be optimised."""
        integrals = run.hamiltonian.integrals
        return run.settings.optimize_orbitals and integrals is not None and _DUE in integrals.source

    @property
    def history(self) -> History:
        """That of the last checkpoint."""
        return self._saved.history if self._saved else History()

    def complete(self, execution: Execution) -> None:
        """Take the steps that are left, and give the run the rotated Hamiltonian."""
        execution.report(Progress("orbitals"))
        self._run.drive(execution, self, self._save, reserve=1)
        if self._saved is None or not self.is_finished():
            raise StoppedError("stopped between two rotations")
        hamiltonian = Hamiltonian.build(self._rotate(self._saved, "optimised"))
        if hamiltonian.sector.settled or not self._run.settings.screening:
            sector = replace(hamiltonian.sector, reference=self._saved.space.sector.reference)
            hamiltonian = replace(hamiltonian, sector=sector)
        self._run.change_hamiltonian(hamiltonian, execution.coordinator)

    def describe(self) -> dict[str, Any]:
        """Return the fields of ``Result`` for the small state, in the orbitals so far."""
        if (saved := self._saved) is None:
            return {}
        space, (root,) = saved.space, saved.space.roots
        hamiltonian = Hamiltonian(self._rotate(saved, "partly optimised"), space.sector)
        estimate = ErrorEstimate.decline(
            "the run stopped while it optimised the orbitals; `anqs resume` goes on."
        )
        found = describe_state(hamiltonian, space.unfold(root), root, space.spin, estimate, None)
        return found | estimate.describe(self._run.settings.accuracy, []) | {"refined_energy": root.energy}

    def is_finished(self) -> bool:
        return self._latest is not None and (
            self._latest.space.is_complete or _has_converged(self._latest.energies)
        )

    def advance(self, coordinator: Coordinator) -> Progress:
        began, costs, latest = time.perf_counter(), coordinator.measure_costs(), self._latest
        if latest is None:
            latest = self._begin(coordinator)
        elif latest.n_starts < len(_STARTS):
            latest = self._try_start(coordinator, latest)
        else:
            latest = self._take_step(coordinator, latest)
        history = latest.space.record(latest.history, coordinator, began, costs)
        # Making the vectors again would take the integrals of their time, so each step is a checkpoint.
        latest.space.vectors.fetch(coordinator)
        self._latest = replace(latest, history=history)
        return Progress("orbitals", len(history), None, history.get_last("energy"))

    def is_checkpoint_due(self) -> bool:
        return True

    def collect(self, coordinator: Coordinator, *, recover: bool) -> _Checkpoint | None:
        return self._latest

    def _begin(self, coordinator: Coordinator) -> _Checkpoint:
        run = self._run
        space, root = Screening(coordinator, run.hamiltonian, run.settings).run().find_likeliest()
        (reference,) = unpack_integers(space.list_leading(root, 1))
        space = replace(space, sector=replace(space.sector, reference=reference), roots=(root,))
        space = self._grow(coordinator, space)
        space = replace(space, sector=replace(space.sector, charges=()))
        return _Checkpoint(space, History(), np.eye(self._integrals.norb))

    def _try_start(self, coordinator: Coordinator, best: _Checkpoint) -> _Checkpoint:
        """Select a state in the next kind of orbitals, and keep those if it is lower."""
        integrals, sector, kind = self._integrals, best.space.sector, _STARTS[best.n_starts]
        best = replace(best, n_starts=best.n_starts + 1)
        reference = pack_integers([sector.reference], sector.n_qubits)
        occupations = unpack_bits(reference, sector.n_qubits).reshape(-1, 2).sum(axis=1)
        if kind == "natural":
            dm1 = best.space.vectors.apply(coordinator, partial(compute_rdm1, best.space.describe()))[1]
            rotation = _find_natural_rotation(dm1, _mark_free_pairs(integrals, sector))
            self._load(coordinator, rotation)
        elif integrals.dipole is not None and integrals.irrep is None and {0, 2} <= set(occupations):
            self._load(coordinator, rotation := find_split_rotation(integrals, occupations))
            masks = coordinator.run(bind(find_parities))[0]
            sector = replace(sector, parity_masks=masks)
        else:
            return best
        seeds = pack_integers(list_spin_partners(sector.reference), sector.n_qubits)
        space = CISpace.from_determinants(sector, best.space.spin, seeds).advance(
            coordinator, Round(n_roots=1)
        )
        space, old = self._grow(coordinator, space), best.space.roots[0]
        logger.info(
            "%s orbitals give %.6f, against %.6f.", kind.capitalize(), space.roots[0].energy, old.energy
        )
        if space.spin.penalise(space.roots[0]) >= space.spin.penalise(old):
            return best
        return replace(best, space=space, rotation=rotation, is_localised=kind != "natural")

    def _grow(self, coordinator: Coordinator, space: CISpace) -> CISpace:
        while True:
            size = plan_size(space.size, self._size)
            space = space.advance(coordinator, Round(size, CONVERGED if size == self._size else PASSING))
            if space.is_converged and space.has_reached(self._size):
                return space

    def _take_step(self, coordinator: Coordinator, last: _Checkpoint) -> _Checkpoint:
        """Rotate, diagonalise, perhaps select anew, and propose the next rotation."""
        space, radius, optimiser = last.space, last.radius, last.optimiser
        rotation = last.rotation @ expm(last.step) if last.energies else last.rotation
        is_selection = len(last.energies) % _STEPS_PER_SELECTION == 0
        self._load(coordinator, rotation)
        if last.energies:
            space = space.advance(coordinator, Round(None, CONVERGED))
        if last.energies and is_selection:
            other = space.advance(coordinator, Round(space.size, CONVERGED, excess=_EXCESS))
            space = other if space.spin.choose([*space.roots, *other.roots]) in other.roots else space
        energy = space.roots[0].energy
        radius = radius / 2 if last.energies and energy > last.energies[-1] else radius
        step = partial(differentiate_energy, space.describe(), is_selection)
        gradient, curvatures = space.vectors.apply(coordinator, step)[1]
        labelled = replace(self._integrals, orbital_irreps=None) if last.is_localised else self._integrals
        gradient = gradient * _mark_free_pairs(labelled, space.sector)
        if is_selection:
            curvatures = np.abs(curvatures) + _LEAST_CURVATURE
        else:
            curvatures, optimiser = last.curvatures, optimiser.learn(last.step, gradient - last.gradient)
        return replace(
            last,
            space=space,
            rotation=rotation,
            energies=(*last.energies, energy),
            step=radius * np.tanh(optimiser.propose(gradient, curvatures) / radius),
            gradient=gradient,
            curvatures=curvatures,
            radius=min(_MOST_ANGLE, 1.2 * radius),
            optimiser=optimiser,
        )

    def _load(self, coordinator: Coordinator, rotation: np.ndarray) -> None:
        if rotation is not self._loaded:
            coordinator.change_hamiltonian(bind(rotate_orbitals, rotation))
            self._loaded = rotation

    def _rotate(self, checkpoint: _Checkpoint, label: str) -> Integrals:
        integrals = rotate_integrals(self._integrals, checkpoint.rotation)
        source = {key: value for key, value in integrals.source.items() if key != _DUE} | {"orbitals": label}
        if checkpoint.is_localised:
            integrals = replace(integrals, orbital_irreps=None, irrep_names=())
        return replace(integrals, source=source)

    def _save(self, checkpoint: _Checkpoint | None) -> None:
        def pack() -> Snapshot:
            state, own = pack_spectrum(Spectrum((space,), history=history)), codec.pack(checkpoint)
            masks = {"parity_masks": [hex(mask) for mask in space.sector.parity_masks]}
            return Snapshot(state.arrays | own.arrays, state.values | own.values | masks)

        if checkpoint is not None and checkpoint is not self._saved:
            self._saved, space, history = checkpoint, checkpoint.space, checkpoint.history
            self._run.save(_SERIES, pack, len(history))

    def _unpack(self, saved: Snapshot) -> _Checkpoint:
        hamiltonian, masks = (
            self._run.hamiltonian,
            tuple(int(mask, 16) for mask in saved.values["parity_masks"]),
        )
        spectrum = unpack_spectrum(
            saved, replace(hamiltonian, sector=replace(hamiltonian.sector, parity_masks=masks)), {}
        )
        return codec.unpack(_Checkpoint, saved, space=spectrum.spaces[0], history=spectrum.history)


def rotate_orbitals(worker: Worker, rotation: np.ndarray) -> None:
    """Have a worker rotate the integrals that it was started with, which saves sending it the new ones."""
    first = worker.first_hamiltonian
    worker.load(first)  # Frees the last rotation's tables.
    with threadpool_limits(worker.team.size, "blas"):
        worker.load(Hamiltonian(rotate_integrals(_get_integrals(worker), rotation), first.sector))


def find_parities(worker: Worker) -> tuple[int, ...]:
    """Return the parity masks of the workers' present integrals, from the first worker."""
    return () if worker.group.rank else find_orbital_parities(_get_integrals(worker))


def compute_rdm1(space: CISpace, worker: Worker, shard: Shard) -> tuple[None, np.ndarray]:
    """Return the one-particle density matrix of a space's only root."""
    return None, worker.group.add(np.add(*_open_densities(space, worker, shard).make_rdm1s()))


def differentiate_energy(
    space: CISpace, with_curvatures: bool, worker: Worker, shard: Shard
) -> tuple[None, np.ndarray]:
    """Return the orbital gradient and the Hessian's diagonal, or zeros for that; shape ``(2, norb, norb)``.

    Both are linear in the density matrices. So each worker contracts its own part of those.
    """
    integrals, densities = _get_integrals(worker), _open_densities(space, worker, shard)
    dm1, dm2 = densities.make_rdm12(is_symmetric=space.spin.is_folded)
    with threadpool_limits(worker.team.size, "blas"):
        fock = compute_fock(integrals, dm1, dm2)
        curvatures = compute_curvatures(integrals, dm1, dm2, fock) if with_curvatures else 0 * fock
    return None, worker.group.add(np.array([2 * (fock - fock.T), curvatures]))


def _open_densities(space: CISpace, worker: Worker, shard: Shard) -> DensityMatrices:
    (state,) = load_states(SubspaceSolver(worker, space.sector, space.spin), space, shard)
    terms = unfold(state.terms, worker.device.xp) if space.spin.is_folded else state.terms
    reference = pack_integers([space.sector.reference], space.sector.n_qubits)
    return DensityMatrices.on_worker(worker, terms, reference, space.sector.n_qubits // 2)


def _get_integrals(worker: Worker) -> Integrals:
    if (integrals := worker.searches.hamiltonian.integrals) is None:
        raise TypeError("orbital optimisation needs integrals")
    return integrals


def _mark_free_pairs(integrals: Integrals, sector: Sector) -> np.ndarray:
    """Tell which two orbitals can be mixed without breaking a symmetry, shape ``(norb, norb)``."""
    labels = [[mask >> 2 * p & 1 for p in range(integrals.norb)] for mask in sector.parity_masks]
    table = np.array([*labels, integrals.orbital_irreps or [0] * integrals.norb])
    return (table[:, :, None] == table[:, None]).all(axis=0)


def _find_natural_rotation(dm1: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Return the natural orbitals as columns: the eigenvectors of each symmetry block of ``dm1``.

    Each replaces the old orbital of its symmetry and rank in occupation, so determinants carry over.
    """
    rotation = np.zeros_like(dm1)
    for members in map(np.flatnonzero, np.unique(is_free, axis=0)):
        places = members[np.argsort(dm1.diagonal()[members])]
        rotation[members[:, None], places] = np.linalg.eigh(dm1[members[:, None], members])[1]
    return rotation


def _has_converged(energies: tuple[float, ...]) -> bool:
    if len(energies) <= 2 * _STEPS_PER_SELECTION:
        return False
    gain = energies[-1 - 2 * _STEPS_PER_SELECTION] - energies[-1]
    tolerance = max(_LEAST_GAIN, _RELATIVE_GAIN * (energies[0] - energies[-1]))
    return len(energies) >= _MOST_STEPS or gain < tolerance
