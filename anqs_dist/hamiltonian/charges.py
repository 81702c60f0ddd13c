"""Conserved additive quantities beyond the electron counts and parities, found from the Hamiltonian alone.

A selected CI never leaves the block of the matrix in which it starts. Orbitals that are eigenfunctions of Lz
or of a lattice momentum make more blocks than parities tell, and so does a spin model that conserves S_z.
"""

import numpy as np
from scipy import sparse

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable, make_qubit_masks
from anqs_dist.hamiltonian.sector import Charge
from anqs_dist.hamiltonian.symmetry import list_moves
from anqs_dist.orbitals.integrals import Integrals

# Limits on the search in a Pauli table, which takes the strings with the fewest Z first.
_MOST_STRINGS = 1500
_MOST_PRODUCTS = 5_000_000  # of strings and off-diagonal terms


def find_charges(hamiltonian: Hamiltonian) -> tuple[Charge, ...]:
    """Return quantities that, with the sector's counts and parities, tell apart the blocks of the matrix."""
    if isinstance(hamiltonian.operator, PauliTable):
        return _find_qubit_charges(hamiltonian.operator)
    charges = _find_orbital_charges(hamiltonian.operator)
    known = [0] + [2] * len(hamiltonian.sector.parity_masks)
    return () if sorted(charge.modulus for charge in charges) == known else charges


def _find_orbital_charges(integrals: Integrals) -> tuple[Charge, ...]:
    """Find all sums Q = sum_p w_p n_p that no integral changes, exactly or modulo an integer.

    Each row of an integer matrix holds the change in the occupations n_p under one excitation. Adding
    multiples of rows to rows and of columns to columns makes it diagonal, as for its Smith normal form. The
    same column operations turn the n_p into the sums Q, and each diagonal element is the modulus of one.
    """
    unit = np.eye(integrals.norb, dtype=np.int64)
    p, q, r, s = list_moves(integrals).T
    changes, sums = unit[p] - unit[q] + unit[r] - unit[s], unit.copy()
    moduli = np.zeros(integrals.norb, dtype=np.int64)
    while len(changes := changes[changes.any(axis=1)]):
        sizes = np.where(changes != 0, np.abs(changes), np.iinfo(np.int64).max)
        row, column = np.unravel_index(sizes.argmin(), sizes.shape)
        pivot = changes[row].copy()
        others = np.flatnonzero(changes[:, column])
        changes[others] -= np.outer(changes[others, column] // pivot[column], pivot)
        changes[row] = pivot
        factors = pivot // pivot[column] * (1 - unit[column])
        others = np.flatnonzero(changes[:, column])
        changes[others] -= np.outer(changes[others, column], factors)
        sums -= np.outer(factors, sums[column])
        if len(others) == 1 and np.count_nonzero(changes[row]) == 1:
            moduli[column], changes[row] = abs(pivot[column]), 0
    charges = []
    for weights, modulus in zip(sums[moduli != 1], moduli[moduli != 1].tolist(), strict=True):
        weights = weights % modulus if modulus else weights
        values = np.unique(weights[weights != 0]).tolist()
        masks = (sum(3 << 2 * each for each in np.flatnonzero(weights == value).tolist()) for value in values)
        charges.append(Charge(tuple(masks), tuple(values), modulus))
    return tuple(charges)


def _find_qubit_charges(table: PauliTable) -> tuple[Charge, ...]:
    """Find a random conserved sum Q = sum_s q_s Z_s, over single Z and the diagonal terms' strings.

    [H, Q] = sum_s q_s [H, Z_s] vanishes if q is in the null space of the matrix whose column s holds the
    Pauli coefficients of [H, Z_s]. A random q from that space tells apart all blocks that any other does.
    """
    off_diagonal = table.n_flips > 0
    xy = table.xy[table.groups][off_diagonal]
    yz = table.yz[off_diagonal]
    coefficients = table.coefficients[off_diagonal]
    strings = np.unique(np.vstack([make_qubit_masks(table.n_qubits)[0], table.yz[~off_diagonal]]), axis=0)
    sizes = np.bitwise_count(strings).sum(axis=1)
    most = min(_MOST_STRINGS, _MOST_PRODUCTS // max(1, len(xy)))
    strings = strings[np.argsort(sizes, kind="stable")][int(not sizes.min()) :][:most]
    # The commutator of a term with Z_s is twice their product if it flips an odd number of the s, else 0.
    terms, columns = np.nonzero(np.bitwise_count(xy[:, None] & strings).sum(axis=2) % 2)
    # Equal products are given one row of the matrix by a hash of their masks.
    keys = np.random.default_rng(0).integers(2**63, size=2 * xy.shape[1], dtype=np.uint64) * np.uint64(2) + 1
    products = np.hstack([xy[terms], yz[terms] ^ strings[columns]])
    rows = np.unique(((products ^ products >> np.uint64(29)) * keys).sum(axis=1), return_inverse=True)[1]
    commutators = sparse.csr_array((coefficients[terms], (rows, columns)), (len(rows) + 1, len(strings)))
    squares, vectors = np.linalg.eigh((commutators.conj().T @ commutators).real.toarray())
    conserved = vectors[:, squares <= 1e-12 * squares.max(initial=0)]
    weights = conserved @ (np.random.default_rng(0).normal(size=len(strings)) @ conserved)
    used = np.abs(weights) > 1e-9
    charge = Charge(tuple(unpack_integers(strings[used])), tuple(weights[used].tolist()), of_parities=True)
    return (charge,) if used.any() else ()
