"""Projection of a network phi on one irrep of a group of symmetries: spin flip, and permutations of orbitals.

The projector P is the mean of the group's operations g, each times its character +1 or -1. It commutes with
H, so the energy of the state P phi is

    <phi|P H|phi> / <phi|P|phi> = <R E_loc> / <R>,    R(x) = (P phi)(x) / phi(x),

where the means and the local energy are those of phi itself. So the chains and the couplings cost no more
than without P. R takes one amplitude for each operation.

An *operation* is a row of integers: for each qubit, its image plus 1, times the sign that it gets; and last
the character. The first row of a group is the identity.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import pack_bits
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import unpack_rows
from anqs_dist.methods.vmc.network import count_particles, list_irreps
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.orbitals.permutations import find_permutations

# Each operation costs every sample an amplitude and a gradient. At this size they cost as much as all else.
_MOST_OPERATIONS = 8
# A group is extended only while the irrep keeps this part of the network's weight.
_LEAST_WEIGHT = 0.15
# An operation whose mean is so near +1 or -1 is taken with that character. Otherwise the energy decides.
_CLEAR_OVERLAP = 0.5


class Images(NamedTuple):
    """Where some operations take each of n configurations.

    Attributes:
        particles: Packed, shape ``(n, m, words)``.
        signs: The character times the fermionic sign and the orbitals' own, shape ``(n, m)``.
    """

    particles: Array
    signs: Array


class Operations:
    """A list of operations, at work on packed configurations on one device."""

    def __init__(self, operations: np.ndarray, xp: ModuleType) -> None:
        self._xp, self.size = xp, len(operations)
        images, n_qubits = abs(operations[:, :-1]) - 1, operations.shape[1] - 1
        # The particles that each one passes. If it also changes sign, it counts as passing itself.
        passed = np.triu(images[:, :, None] > images[:, None], 1)
        passed |= np.eye(n_qubits, dtype=bool) & (operations[:, :-1, None] < 0)
        self._passed = xp.asarray(pack_bits(passed.reshape(-1, n_qubits)))
        self._bits = xp.asarray(pack_bits(np.eye(n_qubits, dtype=bool)[images.ravel()]))
        self._characters = xp.asarray(operations[:, -1] * 1.0)

    def apply(self, particles: Array, numbers: Array) -> Images:
        """Return the images of each configuration x under the operations ``numbers[x]``."""
        xp, n, n_qubits = self._xp, len(particles), len(self._bits) // self.size
        occupied = xp.flatnonzero(unpack_rows(particles, n_qubits, np.uint8, xp)) % n_qubits
        occupied = occupied.reshape(n, 1, len(occupied) // max(1, n))
        rows = numbers[:, :, None] * n_qubits + occupied
        passes = xp.bitwise_count(self._passed.take(rows, axis=0) & particles[:, None, None]).sum(axis=(2, 3))
        signs = self._characters.take(numbers) * (1.0 - 2.0 * (passes & 1))
        return Images(self._bits.take(rows, axis=0).sum(axis=2), signs)


def list_symmetries(integrals: Integrals) -> np.ndarray:
    """Return operations that commute with H and S^2 and keep the chains' sector, with the character +1."""
    images, signs = np.arange(integrals.norb)[None], np.ones((1, integrals.norb), np.int64)
    if not list_irreps(integrals).any():
        images, signs = find_permutations(integrals)
    flips = (0, 1) if integrals.nelec[0] == integrals.nelec[1] else (0,)
    spins = np.arange(2 * integrals.norb) % 2
    rows = [(2 * images.repeat(2, axis=1) + (spins ^ flip) + 1) * signs.repeat(2, axis=1) for flip in flips]
    return np.pad(np.vstack(rows), [(0, 0), (0, 1)], constant_values=1)


def choose_group(
    integrals: Integrals, symmetries: np.ndarray, overlaps: np.ndarray, energies: np.ndarray
) -> np.ndarray:
    """Return a group among some symmetries, with the characters of the irrep that a network is nearest to.

    Args:
        integrals: Give the number of particles, and the spin, which fixes the character of a spin flip.
        symmetries: From ``list_symmetries``.
        overlaps, energies: <g> and <g H> in the network, for each of them. H may be shifted.
    """
    counts, size = count_particles(integrals), len(symmetries)
    products = _multiply_operations(symmetries, sum(counts))

    def extend(generators: list[int]) -> np.ndarray:
        """Return the group that some operations generate, or a list that is refused by ``measure``."""
        members = np.zeros(len(products), bool)
        members[0], new = True, np.array([0])
        while len(new) and not members[size] and not members[-1] and members.sum() <= _MOST_OPERATIONS:
            new = np.unique(products[new[:, None], np.array(generators, np.int64)])
            members[new := new[~members[new]]] = True
        return np.flatnonzero(members)

    def measure(members: np.ndarray) -> float:
        """Return the energy of the projected state; infinite if that is too small a part of the network."""
        characters, places = 1 - 2 * (members // size), members % size
        is_group = members[-1] < 2 * size and size not in members and len(members) <= _MOST_OPERATIONS
        weight = characters @ overlaps[places] if is_group else 0.0
        return characters @ energies[places] / weight if weight > _LEAST_WEIGHT * len(members) else np.inf

    # Spin flip comes first. A singlet has the character (-1)^(N / 2) under it.
    generators = [size // 2 + size * (counts[0] % 2)] if counts[0] == counts[1] else []
    generators = generators if measure(extend(generators)) < np.inf else []
    members = extend(generators)
    for place in np.argsort(-abs(overlaps).round(2), kind="stable").tolist():
        if place not in members % size:
            is_clear = abs(overlaps[place]) > _CLEAR_OVERLAP
            choices = [place + size * (overlaps[place] < 0)] if is_clear else [place, place + size]
            energy, best = min((measure(extend([*generators, each])), each) for each in choices)
            if energy < (np.inf if is_clear else measure(members)):
                members = extend(generators := [*generators, best])
    group = symmetries[members % size]
    group[:, -1] = 1 - 2 * (members // size)
    return group


def _multiply_operations(symmetries: np.ndarray, n_particles: int) -> np.ndarray:
    """Return the multiplication table of n symmetries, and of the same with the character -1 as n to 2n - 1.

    The number 2n stands for any product that is not among them.
    """
    size, maps = len(symmetries), symmetries[:, :-1]
    weights = np.random.default_rng(0).integers(1 << 40, size=maps.shape[1])
    codes = maps @ weights
    order, table = np.argsort(abs(codes)), np.full((2 * size + 1, 2 * size + 1), 2 * size, np.int16)
    for place, own in enumerate(maps):
        found = (maps[:, abs(own) - 1] * np.sign(own)) @ weights
        matches = order[np.searchsorted(abs(codes[order]), abs(found)).clip(max=size - 1)]
        # Changing the signs of all orbitals changes that of the state once for each particle.
        matches_negated = (codes[matches] != found) * (n_particles % 2)
        for first, second in np.ndindex(2, 2):
            numbers = matches + size * (matches_negated ^ first ^ second)
            table[place + size * first, size * second :][:size] = np.where(
                abs(codes[matches]) == abs(found), numbers, 2 * size
            )
    return table


def symmetrise(group: np.ndarray | None, blocks: np.ndarray, *, has_signs: bool = True) -> np.ndarray:
    """Return the mean of density matrices over a group.

    Args:
        group: Its operations, or None.
        blocks: Those of one particle for spin up and down, or of two for up-up, up-down and down-down; or a
            single matrix that a spin flip leaves as it is.
        has_signs: False if each index stands for two orbitals that are the same, as in <S_p . S_q>.
    """
    if group is None:
        return blocks
    total = np.zeros_like(blocks)
    for row in group:
        moved, signs = blocks, np.sign(row[:-1:2]) ** has_signs
        if abs(row[0]) % 2 == 0:  # A spin flip.
            moved = blocks[::-1].copy()
            if len(blocks) == 3:
                moved[1] = blocks[1].transpose(2, 3, 0, 1)
        for axis in range(1, blocks.ndim):
            moved = moved.take((abs(row[:-1:2]) - 1) // 2, axis=axis)
            moved *= signs.reshape(-1, *[1] * (blocks.ndim - 1 - axis))
        total += moved
    return total / len(group)
