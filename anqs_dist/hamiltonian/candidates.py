"""The sectors in which the wanted state may lie, each with a low determinant."""

from dataclasses import replace
from itertools import combinations, islice

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import list_references

_MAX_SPIN_PARTNERS = 1000


def list_sectors(hamiltonian: Hamiltonian) -> list[Sector]:
    """Return the Hamiltonian's sector and, unless that is settled, those with other parities."""
    sector, operator = hamiltonian.sector, hamiltonian.operator
    if sector.settled or not sector.parity_masks:
        return [sector]
    if isinstance(operator, PauliTable):
        return _reach_parities(operator, sector)
    return [replace(sector, reference=each) for each in list_references(operator, sector.parity_masks)]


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


def _reach_parities(table: PauliTable, sector: Sector) -> list[Sector]:
    """Spread from the reference by flips that keep the counts, taking the lowest way into each sector."""
    counted = sum(sector.count_masks)
    still = table.n_flips == 0
    yz, weights = table.yz[still], table.coefficients[still].real

    def evaluate(determinant: int) -> float:
        return float(
            weights
            @ (-1.0) ** np.bitwise_count(yz & pack_integers([determinant], table.n_qubits)).sum(axis=1)
        )

    found = [sector]
    seen = {sector.parities}
    for source in found:
        qubits = [1 << qubit for qubit in range(table.n_qubits)]
        moves = [qubit for qubit in qubits if not qubit & counted]
        for mask in sector.count_masks:
            filled, empty = source.reference & mask, ~source.reference & mask
            moves += [i | a for i in qubits if i & filled for a in qubits if a & empty]
        reached: dict[tuple[int, ...], list[Sector]] = {}
        for move in moves:
            neighbour = replace(source, reference=source.reference ^ move)
            if (parities := neighbour.parities) not in seen:
                reached.setdefault(parities, []).append(neighbour)
        seen.update(reached)
        found += [min(ways, key=lambda way: evaluate(way.reference)) for ways in reached.values()]
        if len(found) == 2 ** len(sector.parity_masks):
            break
    return found
