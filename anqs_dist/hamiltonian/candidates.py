"""The sectors in which the wanted state may lie, each with a low determinant."""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.blocks import list_block_references
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import list_references

_MAX_SPIN_PARTNERS = 1000
_WHOLE_DETERMINANTS, _WHOLE_STATES, _WHOLE_PRODUCTS = 5000, 2**14, 10**8


def is_small(hamiltonian: Hamiltonian) -> bool:
    """Tell whether all the sectors can be diagonalised whole in about a second."""
    size, operator = hamiltonian.sector.bound_size(), hamiltonian.operator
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
        labels = (
            np.bitwise_count(everything[:, None] & masks).sum(axis=2, dtype=int)
            % 2
            @ 2 ** np.arange(len(masks))
        )
        references = unpack_integers(everything[np.sort(np.unique(labels, return_index=True)[1])])
    else:
        references = list_block_references(operator, sector)
    return [replace(sector, reference=each) for each in references]


def list_higher_spin_sectors(hamiltonian: Hamiltonian) -> list[Sector]:
    """Return the sectors with one more unit of S_z, which hold every state of a higher spin."""
    integrals, sector = hamiltonian.integrals, hamiltonian.sector
    if integrals is None or min(integrals.nelec) == 0 or max(integrals.nelec) == integrals.norb:
        return []
    flipped = replace(integrals, nelec=(max(integrals.nelec) + 1, min(integrals.nelec) - 1))
    try:
        return [replace(sector, reference=each) for each in list_references(flipped, sector.parity_masks)]
    except InputError:  # The requested irrep has no such state.
        return []


def list_spin_partners(determinant: int) -> list[int]:
    """Return the determinant, then the other ways to place its unpaired spins in the same orbitals."""
    lone = [p for p in range(determinant.bit_length()) if determinant >> 2 * p & 3 in (1, 2)]
    all_down = (determinant | sum(3 << 2 * p for p in lone)) ^ sum(1 << 2 * p for p in lone)
    choices = combinations(lone, sum(determinant >> 2 * p & 1 for p in lone))
    partners = (all_down ^ sum(3 << 2 * p for p in up) for up in islice(choices, _MAX_SPIN_PARTNERS))
    return list(dict.fromkeys([determinant, *partners]))
