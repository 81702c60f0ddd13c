"""Random problems, and slow independent answers to them."""

import itertools

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.orbitals.integrals import Integrals


def make_random_integrals(norb, nelec, seed=0, *, eightfold=True):
    rng = np.random.default_rng(seed)
    h1 = rng.normal(size=(norb, norb))
    eri = rng.normal(size=(norb,) * 4) / 8
    eri = eri + eri.transpose(2, 3, 0, 1)
    eri = eri + eri.transpose(1, 0, 3, 2)
    if eightfold:
        eri = eri + eri.transpose(1, 0, 2, 3)
    return Integrals(h1 + h1.T, np.ascontiguousarray(eri), nelec, core_energy=0.7)


def list_determinants(norb, nelec):
    ups, downs = (itertools.combinations(range(norb), count) for count in nelec)
    return [
        sum(1 << 2 * p for p in up) + sum(2 << 2 * p for p in down)
        for up, down in itertools.product(ups, downs)
    ]


def draw_connected_determinants(norb, nelec, count, seed=0):
    """Walk by single excitations, so that many pairs are coupled, over all the words."""
    rng = np.random.default_rng(seed)
    start = sum(1 << 2 * int(p) + spin for spin in (0, 1) for p in rng.permutation(norb)[: nelec[spin]])
    found = [start]
    for _ in range(50 * count):
        source, spin = found[rng.integers(min(len(found), 8))], int(rng.integers(2))
        p, q = (2 * int(orbital) + spin for orbital in rng.integers(norb, size=2))
        if source >> p & 1 and not source >> q & 1 and source ^ 1 << p ^ 1 << q not in found:
            found.append(source ^ 1 << p ^ 1 << q)
    return found[:count]


def _apply(determinant, qubits):
    """Flip qubits in turn as fermionic ladder operators; return the result and its sign."""
    sign = 1
    for qubit in qubits:
        sign *= (-1) ** (determinant % (1 << qubit)).bit_count()
        determinant ^= 1 << qubit
    return determinant, sign


def build_dense_matrix(integrals, determinants):
    """Apply the second-quantised operator term by term, with no Slater-Condon rule."""

    def list_occupied(determinant):
        return [qubit for qubit in range(determinant.bit_length()) if determinant >> qubit & 1]

    matrix = integrals.core_energy * np.eye(len(determinants))
    for removed in (1, 2):
        residues = {}
        for position, determinant in enumerate(determinants):
            for qubits in itertools.permutations(list_occupied(determinant), removed):
                residue, sign = _apply(determinant, qubits)
                key = (residue, tuple(qubit % 2 for qubit in qubits))
                residues.setdefault(key, []).append((position, sign, [qubit // 2 for qubit in qubits]))
        for entries in residues.values():
            for (row, bra_sign, bra), (col, ket_sign, ket) in itertools.product(entries, repeat=2):
                if removed == 1:
                    element = integrals.h1[bra[0], ket[0]]
                else:
                    element = 0.5 * integrals.eri[bra[0], ket[0], bra[1], ket[1]]
                matrix[row, col] += bra_sign * ket_sign * element
    return matrix


def assemble_matrix(search, determinants, n_qubits, shares):
    """Put a search's diagonal and pairs into a dense matrix."""
    packed = pack_integers(determinants, n_qubits)
    matrix = np.diag(search.diagonal(packed))
    index = search.index(packed)
    for share in shares:
        for rows, cols, values in search.pairs(index, share):
            np.add.at(matrix, (rows, cols), values)
            np.add.at(matrix, (cols, rows), values)
    return matrix
