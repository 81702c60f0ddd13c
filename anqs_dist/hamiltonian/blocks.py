"""The blocks of a Hamiltonian's matrix: which to search, and to which one a determinant belongs."""

from dataclasses import replace
from itertools import combinations
from math import comb

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import SAME_CHARGE, Sector
from anqs_dist.hamiltonian.symmetry import list_references

_MAX_SPIN_PARTNERS = 1000
# The largest spaces that are diagonalised whole.
_WHOLE_DETERMINANTS = 5000  # for integrals
_WHOLE_STATES = 2**14  # for a Pauli table
_WHOLE_PRODUCTS = 10**8  # of a Pauli table's states and terms


def is_small(hamiltonian: Hamiltonian) -> bool:
    """Tell whether all the sectors can be diagonalised whole in about a second."""
    size = hamiltonian.sector.bound_size()
    operator = hamiltonian.operator
    if isinstance(operator, PauliTable):
        return size <= _WHOLE_STATES and size * len(operator.yz) <= _WHOLE_PRODUCTS
    return size <= _WHOLE_DETERMINANTS


def list_sectors(hamiltonian: Hamiltonian) -> list[Sector]:
    """Return the Hamiltonian's sector and, for integrals, any others that may hold the wanted state."""
    sector, integrals = hamiltonian.sector, hamiltonian.integrals
    if sector.settled or integrals is None:
        return [sector]
    return [replace(sector, reference=each) for each in list_references(integrals, sector.parity_masks)]


def list_higher_spin_sectors(hamiltonian: Hamiltonian) -> list[Sector]:
    """Return the sectors with one more unit of |S_z|; none for a Pauli table, or if no spin can be flipped.

    A multiplet of spin S has a component of the same energy for each |S_z| <= S. So these sectors hold every
    state of a higher spin than the wanted one, and no other.
    """
    integrals, sector = hamiltonian.integrals, hamiltonian.sector
    if integrals is None or min(integrals.nelec) == 0 or max(integrals.nelec) == integrals.norb:
        return []
    flipped = replace(integrals, nelec=(max(integrals.nelec) + 1, min(integrals.nelec) - 1))
    try:
        return [replace(sector, reference=each) for each in list_references(flipped, sector.parity_masks)]
    except InputError:  # The requested irrep has no such state.
        return []


def compute_parities(sector: Sector, determinants: np.ndarray) -> np.ndarray:
    """Return for each packed determinant an integer whose bit k is its parity under the sector's mask k."""
    labels = np.zeros(len(determinants), dtype=np.int64)
    for place, mask in enumerate(pack_integers(sector.parity_masks, sector.n_qubits)):
        labels |= (np.bitwise_count(determinants & mask).sum(axis=1, dtype=np.int64) & 1) << place
    return labels


def label_blocks(sector: Sector, determinants: np.ndarray) -> np.ndarray:
    """Number packed determinants alike if they have the same parities and charges, by first appearance."""
    labels = compute_parities(sector, determinants)
    for charge in sector.charges:
        values, places = np.unique(charge.evaluate(determinants), return_inverse=True)
        levels = np.cumsum(np.diff(values, prepend=values[0]) > SAME_CHARGE)[places]
        labels = np.unique(labels * len(values) + levels, return_inverse=True)[1]
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels]


def list_spin_partners(determinant: int) -> list[int]:
    """Return the determinant, then the others of its spatial configuration and S_z unless they are too many.

    These are the ways to arrange its unpaired spins, among which the eigenfunctions of S^2 lie.
    """
    unpaired = [p for p in range((determinant.bit_length() + 1) // 2) if determinant >> 2 * p & 3 in (1, 2)]
    n_up = sum(determinant >> 2 * p & 1 for p in unpaired)
    if comb(len(unpaired), n_up) > _MAX_SPIN_PARTNERS:
        return [determinant]
    all_down = (determinant | sum(3 << 2 * p for p in unpaired)) ^ sum(1 << 2 * p for p in unpaired)
    partners = (all_down ^ sum(3 << 2 * p for p in up) for up in combinations(unpaired, n_up))
    return list(dict.fromkeys([determinant, *partners]))
