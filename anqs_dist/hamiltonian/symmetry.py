"""The symmetry sector of a Hamiltonian given by integrals, found from which integrals vanish."""

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.diagonal import DiagonalForm, make_diagonal_form
from anqs_dist.hamiltonian.sector import Sector, find_parity_masks, label_parities, make_spin_masks
from anqs_dist.orbitals.integrals import Integrals

# Determinants of low energy, found from the integrals and not from the order of the orbitals.

# Double excitations are tried among this many of the cheapest single ones.
_MOST_SINGLES = 400
_TIE = 1e-8  # in hartree; closer energies count as equal


def find_low_determinants(form: DiagonalForm, nelec: tuple[int, int], labels: np.ndarray) -> dict[int, int]:
    """Find a determinant of low energy in each symmetry sector, by single and double excitations downhill.

    Args:
        form: The energy of a determinant.
        nelec: The electrons of spin up and of spin down.
        labels: An integer for each qubit, shape ``(n_qubits,)``. Their XOR over a determinant's set qubits
            labels its sector.

    Returns:
        For each sector's label a local minimum, as an integer whose bit q is qubit q. The lowest is first.
    """
    norb = len(form.linear) // 2
    best: dict[int, tuple[float, np.ndarray]] = {}
    pending: list[int] = []

    def offer(occupations: np.ndarray) -> None:
        label = int(np.bitwise_xor.reduce(labels[occupations > 0]))
        energy = form.evaluate(occupations)
        if label not in best or energy < best[label][0] - _TIE:
            best[label] = energy, occupations
            if label not in pending:
                pending.append(label)

    for order in (np.arange(norb), np.argsort(form.linear[::2], kind="stable")):
        start = np.zeros(2 * norb)
        start[2 * order[: nelec[0]]] = start[2 * order[: nelec[1]] + 1] = 1
        offer(start)
    offer(fill_greedily(form, nelec))
    while pending:
        label = min(pending, key=lambda label: best[label][0])
        pending.remove(label)
        for neighbour in _find_best_neighbours(form, best[label][1], labels):
            offer(neighbour)
    ranked = sorted(best, key=lambda label: round(best[label][0] / _TIE))
    return {label: sum(1 << int(qubit) for qubit in np.flatnonzero(best[label][1])) for label in ranked}


def fill_greedily(form: DiagonalForm, nelec: tuple[int, int]) -> np.ndarray:
    """Return the occupations that result from adding each electron where it costs least."""
    occupations = np.zeros(len(form.linear))
    for _, spin in sorted((turn, each) for each in (0, 1) for turn in range(nelec[each])):
        levels = np.where(occupations > 0, np.inf, form.compute_levels(occupations))
        occupations[2 * np.argmin(levels[spin::2]) + spin] = 1
    return occupations


def _find_best_neighbours(
    form: DiagonalForm, occupations: np.ndarray, labels: np.ndarray
) -> list[np.ndarray]:
    """Return the lowest single or double excitation for each change of label.

    With the levels f and the interactions V of `DiagonalForm`, i -> a costs f_a - f_i - V_ia. Exciting
    j -> b as well adds its own cost and V_ij + V_ab - V_ib - V_ja.
    """
    levels = form.compute_levels(occupations)
    v = form.quadratic
    spins = np.arange(len(levels)) % 2
    i, a = np.nonzero(np.outer(occupations, 1 - occupations) * (spins[:, None] == spins))
    costs = levels[a] - levels[i] - v[i, a]
    # Qubit 0 moved onto itself stands for no move, which makes the singles a case of the doubles.
    cheap = np.argsort(costs, kind="stable")[:_MOST_SINGLES]
    i, a, costs = np.append(0, i[cheap]), np.append(0, a[cheap]), np.append(0.0, costs[cheap])
    first, second = np.triu_indices(len(i), 1)
    valid = (first == 0) | ((i[first] != i[second]) & (a[first] != a[second]))
    first, second = first[valid], second[valid]
    i1, a1, i2, a2 = i[first], a[first], i[second], a[second]
    totals = costs[first] + costs[second] + v[i1, i2] + v[a1, a2] - v[i1, a2] - v[i2, a1]
    changes = labels[i1] ^ labels[a1] ^ labels[i2] ^ labels[a2]
    neighbours = []
    for change in np.unique(changes):
        move = np.argmin(np.where(changes == change, totals, np.inf))
        neighbour = occupations.copy()
        np.add.at(neighbour, [i1[move], a1[move], i2[move], a2[move]], [-1, 1, -1, 1])
        neighbours.append(neighbour)
    return neighbours


# The symmetry sector of a Hamiltonian given by integrals, found from which integrals vanish.

# Smaller integrals count as noise from the SCF. Ignoring them narrows the space, so energies stay
# variational, and costs their square.
_SCF_NOISE = 1e-7


def find_integral_sector(integrals: Integrals) -> Sector:
    """Find the symmetries of the integrals and a reference determinant."""
    n_qubits = 2 * integrals.norb
    masks = find_orbital_parities(integrals)
    references = list_references(integrals, masks)
    return Sector(n_qubits, references[0], make_spin_masks(n_qubits), masks, len(references) == 1)


def find_orbital_parities(integrals: Integrals) -> tuple[int, ...]:
    """Return a basis of the qubit masks whose parity is conserved, beyond the electron counts.

    The number of electrons in a set of orbitals keeps its parity if every non-zero h_pq and (pq|rs) has an
    even number of its indices in the set. This finds the Abelian point group without any orbital labels.
    A mask covers both spins of its orbitals, so each of these symmetries commutes with total spin.
    """
    norb = integrals.norb
    conditions = {(1 << p) ^ (1 << q) ^ (1 << r) ^ (1 << s) for p, q, r, s in list_moves(integrals).tolist()}
    masks = find_parity_masks(sorted(conditions), norb, implied=[2**norb - 1])
    return tuple(sum(3 << 2 * p for p in range(norb) if mask >> p & 1) for mask in masks)


def list_moves(integrals: Integrals) -> np.ndarray:
    """Return excitations from which all of the Hamiltonian's can be made, shape ``(n, 4)``.

    A row (p, q, r, s) moves one electron from q to p and one from s to r. An integral (pq|rs) makes the
    excitations pq and sr alike under every symmetry. Walking the classes of this relation leaves about norb^2
    rows in place of norb^4.
    """
    norb = integrals.norb
    moves = [(p, q, 0, 0) for p, q in np.argwhere(np.abs(integrals.h1) > _SCF_NOISE).tolist()]
    unseen = np.ones((norb, norb), dtype=bool)
    for root in np.ndindex(norb, norb):
        pending = [root] if unseen[root] else []
        while pending:
            alike = np.argwhere(unseen & (np.abs(integrals.eri[pending.pop()].T) > _SCF_NOISE))
            unseen[alike[:, 0], alike[:, 1]] = False
            pending += map(tuple, alike.tolist())
            moves += [(root[0], root[1], r, s) for s, r in alike.tolist()]
    return np.array(moves, dtype=np.int64).reshape(-1, 4)


def list_references(integrals: Integrals, parity_masks: tuple[int, ...]) -> list[int]:
    """Return a determinant of low energy from each sector that may hold the wanted state, the lowest first.

    Raises:
        InputError: If none has the irrep that the integrals ask for.
    """
    labels = label_parities(parity_masks, 2 * integrals.norb)
    form = make_diagonal_form(integrals.h1, integrals.eri, integrals.core_energy)
    references = list(find_low_determinants(form, integrals.nelec, labels).values())
    if integrals.irrep is None or integrals.orbital_irreps is None:
        return references
    references = [
        each for each in references if compute_irrep(integrals.orbital_irreps, each) == integrals.irrep
    ]
    if not references:
        raise InputError("no determinant of these electrons and orbitals has the requested irrep")
    return references


def compute_irrep(orbital_irreps: tuple[int, ...], determinant: int) -> int:
    """Return a determinant's irrep number: the product, which is the XOR, of its electrons' irreps."""
    number = 0
    for qubit in range(determinant.bit_length()):
        number ^= orbital_irreps[qubit // 2] * (determinant >> qubit & 1)
    return number
