"""The symmetry sectors in which the wanted state may lie, each with a determinant of low energy."""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.qubits.blocks import list_block_references
from anqs_dist.hamiltonian.sector import Sector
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
    """Return the Hamiltonian's sector and, unless that is settled, those with other parities.

    Where a large Pauli table conserves more, a sector is listed once for each block, with a reference in it.
    """
    sector, operator = hamiltonian.sector, hamiltonian.operator
    if sector.settled:
        return [sector]
    if not isinstance(operator, PauliTable):
        references = list_references(operator, sector.parity_masks)
    elif is_small(hamiltonian):
        own = pack_integers([sector.reference], sector.n_qubits)
        everything = np.vstack([own, replace(sector, parity_masks=()).list_determinants()])
        masks = pack_integers(sector.parity_masks, sector.n_qubits)
        parities = np.bitwise_count(everything[:, None] & masks).sum(axis=2, dtype=int) % 2
        labels = parities @ 2 ** np.arange(len(masks))
        references = unpack_integers(everything[np.sort(np.unique(labels, return_index=True)[1])])
    else:
        references = list_block_references(operator, sector)
    return [replace(sector, reference=each) for each in references]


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


def list_spin_partners(determinant: int) -> list[int]:
    """Return the determinant, then the others of its spatial configuration and S_z, up to a limit.

    These are the ways to arrange its unpaired spins, among which the eigenfunctions of S^2 lie.
    """
    unpaired = [p for p in range(determinant.bit_length()) if determinant >> 2 * p & 3 in (1, 2)]
    all_down = (determinant | sum(3 << 2 * p for p in unpaired)) ^ sum(1 << 2 * p for p in unpaired)
    choices = combinations(unpaired, sum(determinant >> 2 * p & 1 for p in unpaired))
    partners = (all_down ^ sum(3 << 2 * p for p in up) for up in islice(choices, _MAX_SPIN_PARTNERS))
    return list(dict.fromkeys([determinant, *partners]))
