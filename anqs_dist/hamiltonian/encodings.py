"""From the Bravyi-Kitaev and parity encodings, in OpenFermion's conventions, back to Jordan-Wigner's.

Each stores the occupations n as the qubits q = B n modulo 2, for a triangular binary matrix B. That only
relabels the basis states, so a term keeps its coefficient: its masks XY and YZ (see `PauliTable`) become
B^-1 XY and B^T YZ. On these encodings see Seeley, Richard and Love, arXiv:1208.5986.
"""

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.hamiltonian.pauli import PauliTable, collect_terms

JORDAN_WIGNER = "jordan-wigner"
# Qubit j holds the parity of the occupations from this one up to j.
_FIRST_MODE = {JORDAN_WIGNER: lambda j: j, "bravyi-kitaev": lambda j: j & (j + 1), "parity": lambda j: 0}
ENCODINGS = tuple(_FIRST_MODE)


def decode_table(table: PauliTable, encoding: str) -> PauliTable:
    """Return the same operator in Jordan-Wigner's encoding, in which each qubit is an occupation."""
    if encoding == JORDAN_WIGNER:
        return table
    n_qubits = table.n_qubits
    flips, signs = (unpack_bits(masks, n_qubits).T.copy() for masks in (table.xy, table.yz))
    for qubit in range(n_qubits):
        earlier = slice(_FIRST_MODE[encoding](qubit), qubit)
        flips[qubit] ^= np.bitwise_xor.reduce(flips[earlier], axis=0)
        signs[earlier] ^= signs[qubit]
    return collect_terms(n_qubits, pack_bits(flips.T)[table.groups], pack_bits(signs.T), table.coefficients)
