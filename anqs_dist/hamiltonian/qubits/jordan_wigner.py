"""Encodings of fermions as qubits."""

from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.hamiltonian.pauli import PauliTable, collect_terms, make_qubit_masks
from anqs_dist.orbitals.integrals import Integrals

# The Jordan-Wigner transform, written by hand because OpenFermion's takes seconds at 30 qubits.
#
# It maps a_j to Z_0 ... Z_{j-1} (X_j + i Y_j) / 2, so that qubit j is set if spin orbital j is occupied.
#
# Integrals need no operator algebra. For each set of flipped qubits the Slater-Condon rules give the
# matrix element as a polynomial in the occupations n = (1 - Z) / 2, times the sign of the electrons
# that are hopped over, which is a string of Z. Expanding that polynomial gives each term exactly once.

# Smaller coefficients are the rounding noise of integrals that vanish by symmetry.
_ROUNDING_NOISE = 1e-13


class _Groups(NamedTuple):
    """Groups of equally many terms: shapes ``(g, words)``, ``(g, terms, words)`` and ``(g, terms)``."""

    xy: np.ndarray
    yz: np.ndarray
    coefficients: np.ndarray


class _SpinOrbitals:
    """Integrals indexed by qubit, and the masks of those qubits."""

    def __init__(self, integrals: Integrals, blocked: bool) -> None:
        self.integrals = integrals
        self.qubits = np.arange(2 * integrals.norb)
        self.orbital = self.qubits % integrals.norb if blocked else self.qubits // 2
        self.spin = self.qubits // integrals.norb if blocked else self.qubits % 2
        self.alone, self.below = make_qubit_masks(len(self.qubits))

    def get_one_body(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self.integrals.h1[self.orbital[p], self.orbital[q]] * (self.spin[p] == self.spin[q])

    def get_two_body(self, p: np.ndarray, q: np.ndarray, r: np.ndarray, s: np.ndarray) -> np.ndarray:
        """Return the antisymmetrised integral <pq||rs> = (pr|qs) - (ps|qr) over spin orbitals."""
        eri, spin = self.integrals.eri, self.spin
        direct = (spin[p] == spin[r]) & (spin[q] == spin[s])
        exchange = (spin[p] == spin[s]) & (spin[q] == spin[r])
        p, q, r, s = (self.orbital[qubit] for qubit in (p, q, r, s))
        return eri[p, r, q, s] * direct - eri[p, s, q, r] * exchange

    def mask_between(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return self.below[high] ^ self.below[low] ^ self.alone[low]


def transform_integrals(integrals: Integrals, *, blocked: bool = False) -> PauliTable:
    """Return the Pauli table of a molecular Hamiltonian.

    Qubits alternate in spin, or with ``blocked`` all the spin-up ones come first.
    """
    basis = _SpinOrbitals(integrals, blocked)
    xy, sizes, yz, coefficients = [], [], [], []
    for groups in _expand(basis):
        large = np.abs(groups.coefficients) > _ROUNDING_NOISE
        size = large.sum(axis=1)
        xy.append(groups.xy[size > 0])
        sizes.append(size[size > 0])
        yz.append(groups.yz[large])
        coefficients.append(groups.coefficients[large])
    offsets = np.append(0, np.cumsum(np.concatenate(sizes)))
    return PauliTable(
        len(basis.qubits), np.concatenate(xy), offsets, np.concatenate(yz), np.concatenate(coefficients)
    )


def transform_ladders(
    n_qubits: int, modes: np.ndarray, raises: np.ndarray, weights: np.ndarray
) -> PauliTable:
    """Return the Pauli table of a weighted sum of products of equally many ladder operators.

    Args:
        n_qubits: The number of spin orbitals.
        modes: The spin orbital of each factor, from left to right, shape ``(products, factors)``.
        raises: True where the factor creates and False where it annihilates, in the same shape.
        weights: Each product's coefficient, shape ``(products,)``.
    """
    alone, below = make_qubit_masks(n_qubits)
    xy = np.zeros((len(modes), alone.shape[1]), dtype=np.uint64)
    yz = xy[None]
    coefficients = weights[None]
    for mode, creates in zip(modes.T[::-1], raises.T[::-1], strict=True):
        # The operator is X Z_below (1 + Z) / 2 if it creates, and X Z_below (1 - Z) / 2 if not.
        odd = np.bitwise_count(xy & below[mode]).sum(axis=1) % 2 == 1
        flipped = (xy & alone[mode]).any(axis=1)
        coefficients = coefficients * np.where(odd, -0.5, 0.5)
        coefficients = np.concatenate([coefficients, coefficients * np.where(creates != flipped, 1, -1)])
        yz = np.concatenate([yz ^ below[mode], yz ^ below[mode] ^ alone[mode]])
        xy = xy ^ alone[mode]
    return collect_terms(
        n_qubits, np.tile(xy, (len(yz), 1)), yz.reshape(-1, xy.shape[1]), coefficients.ravel()
    )


def _expand(basis: _SpinOrbitals) -> Iterator[_Groups]:
    yield _expand_diagonal(basis)
    yield _expand_singles(basis)
    for third in range(2, len(basis.qubits) - 1):
        yield _expand_doubles(basis, third)


def _expand_diagonal(basis: _SpinOrbitals) -> _Groups:
    """Expand E_0 + sum_p h_pp n_p + sum_{p<q} <pq||pq> n_p n_q."""
    p, q = basis.qubits[:, None], basis.qubits[None, :]
    one = basis.get_one_body(basis.qubits, basis.qubits)
    two = basis.get_two_body(p, q, p, q)
    p, q = np.triu_indices(len(basis.qubits), 1)
    constant = basis.integrals.core_energy + one.sum() / 2 + two.sum() / 8
    identity = np.zeros_like(basis.alone[:1])
    yz = np.concatenate([identity, basis.alone, basis.alone[p] ^ basis.alone[q]])
    coefficients = np.concatenate([[constant], -one / 2 - two.sum(axis=1) / 4, two[p, q] / 4])
    return _Groups(identity, yz[None], coefficients[None])


def _expand_singles(basis: _SpinOrbitals) -> _Groups:
    """Expand (h_pq + sum_r <pr||qr> n_r) (1 - Z_p Z_q) / 2, for a hop either way between p < q."""
    p, q = np.nonzero(np.triu(basis.spin[:, None] == basis.spin, 1))
    two = basis.get_two_body(p[:, None], basis.qubits, q[:, None], basis.qubits)
    coefficients = np.column_stack([basis.get_one_body(p, q) / 2 + two.sum(axis=1) / 4, -two / 4])
    xy = basis.alone[p] ^ basis.alone[q]
    yz = basis.mask_between(p, q)[:, None] ^ np.concatenate([np.zeros_like(basis.alone[:1]), basis.alone])
    return _Groups(xy, np.hstack([yz, yz ^ xy[:, None]]), np.hstack([coefficients, -coefficients]))


# Of four flipped qubits, which carry a Z in each of the eight terms; and what each term takes from the
# three ways to move two electrons (the first qubit and one other, to or from the remaining two).
_Z_PATTERNS = np.array([bits for bits in product((0, 1), repeat=4) if sum(bits) % 2 == 0], dtype=np.uint64)
_MOVES = np.array([[qubit in move for qubit in range(4)] for move in combinations(range(4), 2)][:3])
_MOVE_WEIGHTS = np.where(_MOVES @ _Z_PATTERNS.T % 2, -1 / 8, 1 / 8)


def _expand_doubles(basis: _SpinOrbitals, third: int) -> _Groups:
    """Expand the double excitations among qubits p < q < r < s, for r = ``third``.

    The pairs can be divided in three ways, with the elements <pq||rs>, <pr||qs> and <ps||qr>. Each applies
    where one pair is occupied and the other empty, and the projector on that is eight Z strings of +-1/8.
    """
    p, q = np.triu_indices(third, 1)
    spin = basis.spin
    pair, s = np.nonzero((spin[p] ^ spin[q] ^ spin[third])[:, None] == spin[third + 1 :])
    p, q, r, s = p[pair], q[pair], np.full(len(pair), third), s + third + 1
    moves = np.column_stack(
        [basis.get_two_body(p, q, r, s), basis.get_two_body(p, r, q, s), basis.get_two_body(p, s, q, r)]
    )
    present = (np.abs(moves) > _ROUNDING_NOISE).any(axis=1)
    p, q, r, s = p[present], q[present], r[present], s[present]
    flipped = basis.alone[np.column_stack([p, q, r, s])]
    yz = (_Z_PATTERNS @ flipped) ^ (basis.mask_between(p, q) ^ basis.mask_between(r, s))[:, None]
    return _Groups(flipped.sum(axis=1), yz, moves[present] @ _MOVE_WEIGHTS)


# From the Bravyi-Kitaev and parity encodings, in OpenFermion's conventions, back to Jordan-Wigner's.
#
# Each stores the occupations n as the qubits q = B n modulo 2, for a triangular binary matrix B. That only
# relabels the basis states, so a term keeps its coefficient: its masks XY and YZ (see `PauliTable`) become
# B^-1 XY and B^T YZ. On these encodings see Seeley, Richard and Love, arXiv:1208.5986.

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
