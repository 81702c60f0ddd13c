"""The symmetry sector of a Hamiltonian given by integrals, found from which integrals vanish."""

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.reference import find_low_determinants
from anqs_dist.hamiltonian.sector import Sector, find_parity_masks, label_parities, make_spin_masks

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
    flips = [(1 << p) ^ (1 << q) for p in range(norb) for q in range(norb)]
    eri = integrals.eri.reshape(norb**2, norb**2)
    # An integral (pq|rs) makes the excitations pq and rs alike under every symmetry. Walking the classes
    # of this relation leaves norb^2 conditions in place of norb^4.
    conditions = {flips[pair] for pair in np.flatnonzero(np.abs(integrals.h1) > _SCF_NOISE)}
    unseen = np.ones(norb**2, dtype=bool)
    for root in range(norb**2):
        pending = [root] if unseen[root] else []
        while pending:
            alike = np.flatnonzero(unseen & (np.abs(eri[pending.pop()]) > _SCF_NOISE)).tolist()
            unseen[alike] = False
            conditions.update(flips[root] ^ flips[pair] for pair in alike)
            pending += alike
    masks = find_parity_masks(sorted(conditions), norb, implied=[2**norb - 1])
    return tuple(sum(3 << 2 * p for p in range(norb) if mask >> p & 1) for mask in masks)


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
