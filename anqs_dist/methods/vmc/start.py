"""The initial backflow network: a spin-rotated UHF determinant, with small random backflow."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from anqs_dist.ansatz.backflow.architecture import CHANNELS
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.ansatz.interface import count_parameters
from anqs_dist.bits import pack_bits, pack_integers, unpack_bits
from anqs_dist.kernels.tables import has_holes, make_string_tables
from anqs_dist.methods.vmc.mean_field import MeanField, MeanFieldSolver, build_densities
from anqs_dist.methods.vmc.network import SampledNetwork, count_particles, list_irreps
from anqs_dist.orbitals.integrals import Integrals

# The part of a mean field that must lie in the wanted irrep, for it to be a start.
_LEAST_WEIGHT = 0.1
# The channels start small, so that the first state is the mean field.
_CHANNEL_SCALE = 0.02
# The size of the random part of the rows V that the channels mix in.
_ROW_NOISE = 0.1
# The same for Phi0. An orbital that is exactly full or empty would stay so, since no chain would ever visit
# it.
_ORBITAL_NOISE = 0.03


class _Symmetry(NamedTuple):
    """A configuration's irrep, and its particles of spin up."""

    irrep: int
    n_up: int


def fits_sector(network: SampledNetwork, integrals: Integrals, reference: int) -> bool:
    """Tell whether an earlier network's chains have the irrep and the spin of a reference determinant."""
    chain, irreps = unpack_bits(network.chains, 2 * integrals.norb)[0], list_irreps(integrals)
    return _find_symmetry(chain, irreps) == _find_symmetry(_list_particles(integrals, reference), irreps)


def start_network(ansatz: BackflowAnsatz, integrals: Integrals, reference: int, seed: int) -> SampledNetwork:
    """Return a network to train, which starts as the lowest UHF solution with weight in the wanted irrep.

    If no solution has, it starts as the reference determinant.

    Args:
        ansatz: The network's shape.
        integrals: The Hamiltonian's, in the network's orbitals.
        reference: A determinant of the wanted irrep and electron counts; bit q is qubit q.
        seed: For the random parameters.

    Returns:
        The network, with a single chain.
    """
    tables, counts, irreps = make_string_tables(integrals), count_particles(integrals), list_irreps(integrals)
    particles = _list_particles(integrals, reference)
    wanted = _find_symmetry(particles, irreps)
    solver = MeanFieldSolver(tables.h1, tables.eri, counts)
    solutions = solver.list_solutions()
    unit = np.eye(integrals.norb)
    orbitals = next(
        (each.orbitals for each in solutions if _weigh_irrep(each, irreps, wanted.irrep) > _LEAST_WEIGHT),
        tuple(unit[:, particles[spin::2] > 0] for spin in (0, 1)),
    )
    # Multiplying the occupied orbitals by the inverse of their most independent rows localises them, and
    # changes the determinant only by a factor. Those rows are also a likely configuration to start from.
    pivots = [qr(each.T, pivoting=True)[2][: each.shape[1]] for each in orbitals]
    local = [each @ np.linalg.inv(each[rows]) for each, rows in zip(orbitals, pivots, strict=True)]
    leading = np.column_stack([unit[rows].sum(axis=0) for rows in pivots]).ravel().astype(np.uint8)
    first = leading if _find_symmetry(leading, irreps).irrep == wanted.irrep else particles
    densities = build_densities(orbitals)
    fock = solver.build_fock(densities).mean(axis=0)
    parameters = _draw_parameters(ansatz, _rotate_spin_axis(*local), fock, seed)
    return SampledNetwork(ansatz, parameters, pack_bits(first[None]), np.einsum("spp->p", densities) / 2)


def _list_particles(integrals: Integrals, determinant: int) -> np.ndarray:
    n_qubits = 2 * integrals.norb
    return unpack_bits(pack_integers([determinant], n_qubits), n_qubits)[0] ^ np.uint8(has_holes(integrals))


def _find_symmetry(particles: np.ndarray, irreps: np.ndarray) -> _Symmetry:
    irrep = np.bitwise_xor.reduce(np.repeat(irreps, 2)[particles > 0])
    return _Symmetry(int(irrep), int(particles[::2].sum()))


def _weigh_irrep(solution: MeanField, irreps: np.ndarray, irrep: int) -> float:
    """Return <P_irrep P_Sz> / <P_Sz>: an irrep's weight in the spin-rotated determinant, at the right S_z.

    P_irrep is the mean of the point group's operations times their characters. P_Sz is the mean of
    exp(i phi (N_up - n_up)) over N + 1 even angles, which is exact as N_up has N + 1 values. Each term only
    multiplies the spin orbitals C by a diagonal U, so its expectation is det(C^T U C).
    """
    orbitals = _rotate_spin_axis(*solution.orbitals)
    n_up = solution.orbitals[0].shape[1]
    parts = []
    angles = 2 * np.pi * np.arange(orbitals.shape[1] + 1) / (orbitals.shape[1] + 1)
    phases = np.exp(1j * np.outer(angles, np.arange(len(orbitals)) % 2 == 0))
    for operation in range(1 << int(irreps.max()).bit_length()):
        characters = (-1.0) ** np.bitwise_count(irreps.repeat(2) & operation)
        overlaps = np.linalg.det(orbitals.T * (characters * phases)[:, None] @ orbitals)
        parts.append((-1) ** (irrep & operation).bit_count() * (overlaps @ np.exp(-1j * n_up * angles)).real)
    return float(np.mean(parts) / parts[0])


def _rotate_spin_axis(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """Return the occupied spin orbitals with their axis rotated away from z, shape ``(2 norb, N)``.

    The chains keep S_z = S, and so project the rotated determinant. Its part of spin S + 1 is then weighted
    by the Wigner function d^(S+1)_SS(angle), which is proportional to (S + 1) cos(angle) - S. The angle makes
    that vanish; for a singlet all odd spins vanish. The rest is spread over all orientations of the local
    moments, which a network can then reweigh.
    """
    spin = abs(up.shape[1] - down.shape[1]) / 2
    angle = np.arccos(spin / (spin + 1))
    cosine, sine = np.cos(angle / 2), np.sin(angle / 2)
    rows = [np.hstack([cosine * up, -sine * down]), np.hstack([sine * up, cosine * down])]
    return np.stack(rows, axis=1).reshape(2 * len(up), -1)


def _draw_parameters(
    ansatz: BackflowAnsatz, orbitals: np.ndarray, hopping: np.ndarray, seed: int
) -> np.ndarray:
    """Return random parameters around Phi0 = ``orbitals``, in the notation of ``backflow/architecture.py``.

    Each V[q] starts near Phi0's rows for q's own orbital and for those with the largest ``hopping`` to it.
    """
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
    rows[:, -1] = orbitals + rows[:, -1] * (_ORBITAL_NOISE / _ROW_NOISE)
    return parameters.astype(ansatz.dtype)
