"""Pauli sums for tests, and their dense matrices by Kronecker products."""

from functools import reduce

import numpy as np

from anqs_dist.bits import unpack_integers

# The model problem of arXiv:2408.07625.
TOY_TERMS = {
    (): 0.9,
    ((1, "Z"), (2, "Z")): 0.1,
    ((0, "X"), (2, "X")): -0.2,
    ((1, "X"), (3, "X")): -0.2,
    ((1, "Y"), (2, "Y")): 0.3,
}
PAULIS = {"I": np.eye(2), "X": np.eye(2)[::-1], "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}


def draw_terms(n_qubits, n_terms, seed):
    """Draw a Hermitian sum whose matrix is complex."""
    rng = np.random.default_rng(seed)
    strings = rng.choice(list("IXYZ"), size=(n_terms, n_qubits))
    return {
        tuple((qubit, str(letter)) for qubit, letter in enumerate(string) if letter != "I"): rng.normal()
        for string in strings
    }


def build_pauli_matrix(terms, n_qubits):
    matrix = np.zeros((2**n_qubits,) * 2, dtype=complex)
    for factors, weight in terms.items():
        letters = dict(factors)
        matrix += weight * reduce(np.kron, [PAULIS[letters.get(q, "I")] for q in reversed(range(n_qubits))])
    return matrix


def list_terms(table):
    """Turn a table back into weighted strings."""
    terms = {}
    masks = zip(unpack_integers(table.xy[table.groups]), unpack_integers(table.yz), strict=True)
    for (xy, yz), coefficient in zip(masks, table.coefficients, strict=True):
        letters = ["IXZY"[(xy >> qubit & 1) + 2 * (yz >> qubit & 1)] for qubit in range(table.n_qubits)]
        factors = tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I")
        assert factors not in terms
        terms[factors] = coefficient / 1j ** letters.count("Y")
    return terms
