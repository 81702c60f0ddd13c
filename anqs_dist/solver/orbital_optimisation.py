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
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from anqs_dist.bits import pack_integers, unpack_bits
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import find_orbital_parities
from anqs_dist.limits import require_orbitals
from anqs_dist.methods.interface import Listener, Progress
from anqs_dist.methods.sci.growth import Growth
from anqs_dist.methods.sci.screening import Verdict, screen_sectors
from anqs_dist.optimize.quasi_newton import QuasiNewton
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.localisation import find_split_rotation, localise_integrals
from anqs_dist.orbitals.rotation import compute_curvatures, compute_fock, rotate_integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.solver.settings import Settings
from anqs_dist.solver.stopping import StopRequest
from anqs_dist.solver.workers import DEFAULT_DETERMINANTS

logger = logging.getLogger(__name__)

# The small state has this part of the final one's determinants, within these limits.
_PART = 1 / 10
_LEAST_SIZE, _MOST_SIZE = 5000, 100_000
_STEPS_PER_SELECTION = 3
_MOST_STEPS = 60
# It ends when two selections gain less than this part of all that has been gained, or so many hartree.
_RELATIVE_GAIN = 0.02
_LEAST_GAIN = 2e-6
# Added to the Hessian's diagonal, in hartree, to keep it positive.
_LEAST_CURVATURE = 1e-4
# The largest trust radius on each element of K, in radians.
_MOST_ANGLE = 0.3
_TIME_SHARE = 0.5


class _Start(NamedTuple):
    """A choice of orbitals, and the small state in them."""

    integrals: Integrals
    growth: Growth


def optimize_orbitals(
    hamiltonian: Hamiltonian, settings: Settings, stop: StopRequest, listener: Listener
) -> Hamiltonian:
    """Return the Hamiltonian over optimised orbitals. Its exact energy is the same.

    This runs on this process's CPU.

    Args:
        hamiltonian: In the orbitals to start from.
        settings: Gives the final number of determinants, the spin penalty and whether to screen sectors.
        stop: No step begins once it is due, or half of the time that it leaves has passed.
        listener: Is told the energy of each step.

    Raises:
        InputError: If there are no integrals, or no memory for six copies of them.
    """
    if (integrals := hamiltonian.integrals) is None:
        raise InputError("optimize_orbitals needs integrals, and this is a bare qubit operator")
    require_orbitals(integrals.norb, copies=6)
    report = listener or (lambda _: None)
    end = time.monotonic() + _TIME_SHARE * stop.seconds_left
    final = settings.determinants or DEFAULT_DETERMINANTS
    size = min(final, max(_LEAST_SIZE, min(_MOST_SIZE, round(_PART * final))))
    report(Progress("orbitals"))
    integrals, growth = _choose_start(hamiltonian, integrals, settings, size)
    is_free = _mark_free_pairs(integrals, growth.sector)
    solver = QuasiNewton()
    angle = _MOST_ANGLE
    energies: list[float] = []
    step = gradient = curvatures = np.zeros_like(integrals.h1)
    while not (growth.is_complete or stop.is_due() or time.monotonic() > end or _has_converged(energies)):
        is_selection = len(energies) % _STEPS_PER_SELECTION == 0
        growth, dm1, dm2 = _rediagonalise(integrals, growth, reselect=is_selection and bool(energies))
        if energies and growth.state.energy > energies[-1]:
            angle /= 2
        energies.append(growth.state.energy)
        report(Progress("orbitals", len(energies), None, energies[-1]))
        fock = compute_fock(integrals, dm1, dm2)
        before = gradient
        gradient = 2 * (fock - fock.T) * is_free
        if is_selection:
            curvatures = np.abs(compute_curvatures(integrals, dm1, dm2, fock)) + _LEAST_CURVATURE
        else:
            solver.learn(step, gradient - before)
        del dm2
        step = angle * np.tanh(solver.propose(gradient, curvatures) / angle)
        integrals = rotate_integrals(integrals, expm(step))
        angle = min(_MOST_ANGLE, 1.2 * angle)
    integrals = replace(integrals, source=integrals.source | {"orbitals": "optimised"})
    built = Hamiltonian.build(integrals)
    is_kept = built.sector.settled or not settings.screening
    return (
        replace(built, sector=replace(built.sector, reference=growth.sector.reference)) if is_kept else built
    )


def _choose_start(hamiltonian: Hamiltonian, integrals: Integrals, settings: Settings, size: int) -> _Start:
    """Select a state in the given, in natural and in split-localised orbitals, and return the lowest."""
    with _start_local_worker(integrals, hamiltonian.sector) as coordinator:
        verdict = screen_sectors(
            coordinator, hamiltonian, spin_penalty=settings.spin_penalty, screening=settings.screening
        )
        best = _Start(integrals, _grow(coordinator, verdict, size))
        if best.growth.is_complete:
            return best
        dm1 = np.add(*_open_densities(coordinator, best.growth).make_rdm1s())
    sector = verdict.sector
    reference = unpack_bits(pack_integers([sector.reference], sector.n_qubits), sector.n_qubits)
    occupations = reference.reshape(-1, 2).sum(axis=1)
    can_localise = integrals.dipole is not None and integrals.irrep is None and {0, 2} <= set(occupations)
    for kind in ("natural", "split-localised")[: 1 + can_localise]:
        if kind == "natural":
            rotated = rotate_integrals(
                integrals, _find_natural_rotation(dm1, _mark_free_pairs(integrals, sector))
            )
        else:
            rotated = localise_integrals(integrals, find_split_rotation(integrals, occupations))
            sector = replace(sector, parity_masks=find_orbital_parities(rotated))
        with _start_local_worker(rotated, sector) as coordinator:
            growth = _grow(coordinator, Verdict(sector, verdict.spin), size)
        logger.info(
            "%s orbitals give %.6f, against %.6f.",
            kind.capitalize(),
            growth.state.energy,
            best.growth.state.energy,
        )
        best = min(
            best, _Start(rotated, growth), key=lambda each: each.growth.spin.penalise(each.growth.state)
        )
    return best


def _rediagonalise(
    integrals: Integrals, growth: Growth, *, reselect: bool
) -> tuple[Growth, np.ndarray, np.ndarray]:
    """Return the state in new orbitals, and its one- and two-particle density matrices."""
    with _start_local_worker(integrals, growth.sector) as coordinator:
        growth = growth.follow(coordinator, reselect=reselect)
        return growth, *_open_densities(coordinator, growth).make_rdm12()


def _start_local_worker(integrals: Integrals, sector: Sector) -> AbstractContextManager[Coordinator]:
    return start_workers(Cluster(None, "cpu", None), Hamiltonian(integrals, sector))


def _grow(coordinator: Coordinator, verdict: Verdict, size: int) -> Growth:
    growth = Growth.begin(verdict)
    while not (growth.is_settled and growth.has_reached(size)):
        growth = growth.grow(coordinator, planned := growth.plan_size(size), settle=planned == size)
    return growth


def _open_densities(coordinator: Coordinator, growth: Growth) -> DensityMatrices:
    state = growth.unfold()
    return DensityMatrices(coordinator, state.determinants, state.coefficients, growth.sector.n_qubits // 2)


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


def _has_converged(energies: list[float]) -> bool:
    if len(energies) <= 2 * _STEPS_PER_SELECTION:
        return False
    gain = energies[-1 - 2 * _STEPS_PER_SELECTION] - energies[-1]
    tolerance = max(_LEAST_GAIN, _RELATIVE_GAIN * (energies[0] - energies[-1]))
    return len(energies) >= _MOST_STEPS or gain < tolerance
