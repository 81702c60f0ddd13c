"""The backflow network for a Hamiltonian, its first parameters, and where its chains begin."""

import logging
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from anqs_dist.ansatz.backflow.architecture import CHANNELS
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.ansatz.interface import count_parameters
from anqs_dist.bits import pack_bits, pack_integers, unpack_bits
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.tables import has_holes, make_string_tables
from anqs_dist.methods.vmc.mean_field import MeanField, MeanFieldSolver

logger = logging.getLogger(__name__)

# The part of a mean field that must lie in the wanted irrep, for it to be a start.
_LEAST_WEIGHT = 0.1
# The channels start small, so that the first state is the mean field.
_CHANNEL_SCALE, _ROW_NOISE = 0.02, 0.1


class BackflowNetwork(NamedTuple):
    """An ansatz, its parameters, its chains as packed particles, and each orbital's mean-field filling."""

    ansatz: BackflowAnsatz
    parameters: np.ndarray
    chains: np.ndarray
    fillings: np.ndarray


def count_particles(integrals: Integrals) -> tuple[int, int]:
    """Return the particles of each spin: the electrons, or the holes if those are fewer."""
    up, down = integrals.nelec
    return (integrals.norb - up, integrals.norb - down) if has_holes(integrals) else (up, down)


def list_irreps(integrals: Integrals) -> np.ndarray:
    """Return each orbital's irrep if the state's is prescribed, and else zeros."""
    is_bound = integrals.irrep is not None and integrals.orbital_irreps is not None
    return np.array(integrals.orbital_irreps if is_bound else [0] * integrals.norb)


def start_network(
    ansatz: BackflowAnsatz, integrals: Integrals, reference: int, seed: int, initial: BackflowNetwork | None
) -> BackflowNetwork:
    """Return ``initial`` if it fits, and else the lowest mean field. ``reference`` has the wanted irrep."""
    tables, counts, irreps = make_string_tables(integrals), count_particles(integrals), list_irreps(integrals)
    n_qubits = 2 * integrals.norb
    particles = unpack_bits(pack_integers([reference], n_qubits) ^ tables.complement, n_qubits)[0]
    if initial is not None:
        alike = initial.ansatz.shapes == ansatz.shapes
        if alike and _label(unpack_bits(initial.chains, n_qubits)[0], irreps) == _label(particles, irreps):
            return initial._replace(ansatz=ansatz, parameters=initial.parameters.astype(ansatz.dtype))
        logger.info("The initial network is for another sector or shape, so training starts afresh.")

    solver, irrep = MeanFieldSolver(tables.h1, tables.eri, counts), _label(particles, irreps)[0]
    unit = np.eye(integrals.norb)
    orbitals = next(
        (each.orbitals for each in solver.list_solutions() if _weigh(each, irreps, irrep) > _LEAST_WEIGHT),
        tuple(unit[:, particles[spin::2] > 0] for spin in (0, 1)),
    )
    # In terms of its most independent rows, each column of a spin's orbitals is local.
    pivots = [qr(each.T, pivoting=True)[2][: each.shape[1]] for each in orbitals]
    local = [each @ np.linalg.inv(each[rows]) for each, rows in zip(orbitals, pivots, strict=True)]
    leading = np.column_stack([unit[rows].sum(axis=0) for rows in pivots]).ravel().astype(np.uint8)
    first = leading if _label(leading, irreps)[0] == irrep else particles
    densities = np.array([each @ each.T for each in orbitals])
    parameters = _draw_parameters(ansatz, _tilt(*local), solver.build_fock(densities).mean(axis=0), seed)
    return BackflowNetwork(ansatz, parameters, pack_bits(first[None]), np.einsum("spp->p", densities) / 2)


def _label(particles: np.ndarray, irreps: np.ndarray) -> tuple[int, int]:
    """Return a configuration's irrep, and its particles of spin up."""
    return int(np.bitwise_xor.reduce(np.repeat(irreps, 2)[particles > 0])), int(particles[::2].sum())


def _weigh(solution: MeanField, irreps: np.ndarray, irrep: int) -> float:
    """Return the weight of an irrep in the tilted determinant's part of the right S_z.

    Both are projected by a sum of overlaps: over the group's operations, and over turns about z.
    """
    orbitals, n_up, parts = _tilt(*solution.orbitals), solution.orbitals[0].shape[1], []
    angles = 2 * np.pi * np.arange(orbitals.shape[1] + 1) / (orbitals.shape[1] + 1)
    phases = np.exp(1j * np.outer(angles, np.arange(len(orbitals)) % 2 == 0))
    for operation in range(1 << int(irreps.max()).bit_length()):
        characters = (-1.0) ** np.bitwise_count(irreps.repeat(2) & operation)
        overlaps = np.linalg.det(orbitals.T * (characters * phases)[:, None] @ orbitals)
        parts.append((-1) ** (irrep & operation).bit_count() * (overlaps @ np.exp(-1j * n_up * angles)).real)
    return float(np.mean(parts) / parts[0])


def _tilt(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Return the spin orbitals with their axis turned away from z, shape ``(2 norb, N)``.

    The chains keep S_z = S, and so project the turned determinant. Its part of spin S + 1 is then weighted by
    a Wigner function that vanishes at cos(angle) = S / (S + 1). For a singlet all odd spins vanish. The
    rest is spread over all orientations of the local moments, which a network can then reweigh.
    """
    spin = abs(up.shape[1] - down.shape[1]) / 2
    angle = np.arccos(spin / (spin + 1))
    cosine, sine = np.cos(angle / 2), np.sin(angle / 2)
    rows = [np.hstack([cosine * up, -sine * down]), np.hstack([sine * up, cosine * down])]
    return np.stack(rows, axis=1).reshape(2 * len(up), -1)


def _draw_parameters(
    ansatz: BackflowAnsatz, orbitals: np.ndarray, hopping: np.ndarray, seed: int
) -> np.ndarray:
    """Each qubit's channels start by mixing in the rows of its own orbital and of the best connected ones."""
    parameters = np.random.default_rng(seed).normal(size=count_parameters(ansatz.shapes))
    first, second, jastrow, channels, rows = ansatz.split(parameters)
    first /= len(first) ** 0.5
    second /= len(second) ** 0.5
    jastrow[...] = 0
    channels *= _CHANNEL_SCALE / ansatz.width**0.5
    rows *= _ROW_NOISE / ansatz.n_particles**0.5
    strengths = np.where(np.eye(ansatz.norb), np.inf, np.abs(hopping).round(6))
    nearest = np.argsort(-strengths, kind="stable")[:, : CHANNELS // 2].repeat(2, axis=0)
    rows[:, : 2 * nearest.shape[1]] += orbitals[
        (2 * nearest[:, :, None] + np.arange(2)).reshape(len(rows), -1)
    ]
    rows[:, -1] = orbitals
    return parameters.astype(ansatz.dtype)
