"""A sum of Pauli strings as bit masks, packed as in ``bits.py``."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Number
from typing import Any, TypeAlias

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.errors import InputError
from anqs_dist.limits import require_qubits

PauliTerms: TypeAlias = Mapping[tuple[tuple[int, str], ...], complex]
"""The weight of each Pauli string, given as its ``(qubit, letter)`` factors."""


@dataclass(frozen=True, eq=False)
class PauliTable:
    """A Hermitian sum of Pauli strings, grouped by the qubits that they flip.

        <x XOR XY_g|H|x> = sum over the terms l of group g of c_l (-1)^|x AND YZ_l|

    Here |m| counts the set bits of m. This holds because Y = iXZ: a string flips the qubits on which it has
    X or Y, and gives a sign for each set qubit on which it has Y or Z. It is the "Hamiltonian arithmetic" of
    arXiv:2408.07625.

    Attributes:
        n_qubits: The number of qubits.
        xy: The distinct masks of X or Y factors, uint64, shape ``(groups, words)``.
        offsets: Group g holds the terms ``offsets[g]:offsets[g + 1]``; int64, shape ``(groups + 1,)``.
        yz: Each term's mask of Y or Z factors, uint64, shape ``(terms, words)``.
        coefficients: c_l, a term's weight times i to the number of its Y factors, shape ``(terms,)``;
            float64 when all are real, else complex128.
    """

    n_qubits: int
    xy: np.ndarray
    offsets: np.ndarray
    yz: np.ndarray
    coefficients: np.ndarray

    @property
    def groups(self) -> np.ndarray:
        """The group of each term."""
        return np.repeat(np.arange(len(self.xy)), np.diff(self.offsets))

    @property
    def n_flips(self) -> np.ndarray:
        """How many qubits each term flips; 0 for a diagonal one."""
        return np.bitwise_count(self.xy).sum(axis=1)[self.groups]


def collect_terms(
    n_qubits: int, xy: np.ndarray, yz: np.ndarray, coefficients: np.ndarray, *, tolerance: float = 0.0
) -> PauliTable:
    """Make a table from a list of terms, summing equal strings.

    Args:
        n_qubits: The number of qubits.
        xy: Each term's mask of X or Y factors, shape ``(terms, words)``.
        yz: Its mask of Y or Z factors, in the same shape.
        coefficients: As in `PauliTable`, shape ``(terms,)``.
        tolerance: Sums of modulus up to this are left out, and so are imaginary parts if none exceeds it.
    """
    order = np.lexsort((*yz.T, *xy.T))
    xy, yz = xy[order], yz[order]
    starts = _find_runs(np.hstack([xy, yz]))
    sums = np.add.reduceat(coefficients[order], starts)
    large = ~(np.abs(sums) <= tolerance)  # A NaN stays, to be noticed.
    xy, yz, sums = xy[starts[large]], yz[starts[large]], sums[large]
    if np.all(np.abs(sums.imag) <= tolerance):
        sums = sums.real.astype(np.float64)
    starts = _find_runs(xy)
    return PauliTable(n_qubits, xy[starts], np.append(starts, len(sums)), yz, sums)


def add_tables(tables: Sequence[PauliTable], *, tolerance: float = 0.0) -> PauliTable:
    """Return the sum of operators on the same qubits."""
    return collect_terms(
        tables[0].n_qubits,
        np.concatenate([table.xy[table.groups] for table in tables]),
        np.concatenate([table.yz for table in tables]),
        np.concatenate([table.coefficients for table in tables]),
        tolerance=tolerance,
    )


def check_terms(terms: Any, actions: tuple[Any, ...], n_qubits: int | None = None) -> int:
    """Raise an `InputError` for malformed terms, and return the number of qubits.

    Args:
        terms: The weight of each product of ``(index, action)`` factors, as OpenFermion keeps them.
        actions: Those allowed: Pauli letters, or 0 and 1 for ladder operators.
        n_qubits: The stated number of qubits; None for as many as the terms need.
    """
    needed = 0
    for factors, weight in terms.items():
        if not isinstance(weight, Number):
            raise InputError(f"the term {factors} has the weight {weight!r}; substitute a number for it")
        for qubit, action in factors:
            if not isinstance(qubit, int | Integral) or qubit < 0 or action not in actions:
                raise InputError(f"the term {factors} must pair indices from 0 with one of {actions}")
            needed = max(needed, int(qubit) + 1)
    if n_qubits is None:
        n_qubits = needed
    if n_qubits < needed:
        raise InputError(f"the terms act on {needed} qubits, more than n_qubits={n_qubits}")
    if n_qubits == 0 or not terms:
        raise InputError("the operator acts on no qubit, so there is nothing to solve")
    require_qubits(n_qubits)
    return n_qubits


def tabulate_terms(terms: PauliTerms, n_qubits: int) -> PauliTable:
    """Pack weighted strings such as ``{((0, "X"), (2, "Y")): 0.5}``. Factors on one qubit are multiplied."""
    flips, signs, coefficients = [], [], []
    for factors, weight in terms.items():
        xy = yz = 0
        coefficient = complex(weight)
        for qubit, letter in factors:
            bit = 1 << int(qubit)
            # Each string is kept as X factors to the left of Z factors, and Y = iXZ.
            if letter in "XY":
                coefficient *= (-1 if yz & bit else 1) * (1j if letter == "Y" else 1)
                xy ^= bit
            if letter in "YZ":
                yz ^= bit
        flips.append(xy)
        signs.append(yz)
        coefficients.append(coefficient)
    return collect_terms(
        n_qubits, pack_integers(flips, n_qubits), pack_integers(signs, n_qubits), np.array(coefficients)
    )


def compute_phases(table: PauliTable) -> np.ndarray:
    """Return i to the number of each term's Y factors: its coefficient over its weight."""
    n_y = np.bitwise_count(table.xy[table.groups] & table.yz).sum(axis=1)
    return np.array([1, 1j, -1, -1j])[n_y % 4]


def make_qubit_masks(n_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return for each qubit the packed mask of that qubit alone, and that of all the qubits below it."""
    alone = pack_integers((1 << qubit for qubit in range(n_qubits)), n_qubits)
    below = pack_integers(((1 << qubit) - 1 for qubit in range(n_qubits)), n_qubits)
    return alone, below


def _find_runs(rows: np.ndarray) -> np.ndarray:
    """Return where each run of equal rows starts."""
    changes = np.ones(len(rows), dtype=bool)
    changes[1:] = (rows[1:] != rows[:-1]).any(axis=1)
    return np.flatnonzero(changes)
