"""What every search for couplings to the external space provides.

The external space of a state sum_i c_i |i> is all determinants a that it lacks. Selection and PT2 need

    <a|H|psi> = sum_i H_ai c_i,

and each product H_ai c_i is called a *term*.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.rows import GOLDEN, Array, hash_rows, sum_by_position, unique_rows

HASHES = 2**32
"""Every determinant has a salted hash below this. A range of them is a random part of the external space."""


class Terms(NamedTuple):
    """Determinants, shape ``(n, words)``, each with a real or complex number."""

    determinants: Array
    values: Array


class TermSums(Protocol):
    """Adds up the terms that reach the same determinant."""

    @property
    def nbytes(self) -> int:
        """About the most memory that it needs for the terms so far."""

    def add(self, terms: Terms) -> None:
        """Take more terms. One that is NaN rules its determinant out."""

    def read(self) -> Iterator[Terms]:
        """Yield, in chunks, each determinant with its sum."""


class ExternalSearch(Protocol):
    """Applies the Hamiltonian to a state, term by term. May be called from several threads."""

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        """Yield, in chunks of bounded size, the off-diagonal terms that exceed a threshold in modulus.

        Args:
            state: Determinants and their coefficients. Terms that lead back into it are not left out.
            threshold: In hartree.
            salt: Chooses the hash; see ``draw_qubit_keys``.
            hashes: Only terms that reach a determinant with such a hash count.
        """

    def make_sums(self, words: int) -> TermSums:
        """Return an empty table for determinants of so many words."""


class SortedSums:
    """``TermSums`` in array code: terms pile up, and now and then a sort brings their sums together."""

    def __init__(self, xp: ModuleType) -> None:
        self._xp = xp
        self._pile: list[Terms] = []

    @property
    def nbytes(self) -> int:
        return 6 * sum(array.nbytes for terms in self._pile for array in terms)

    def add(self, terms: Terms) -> None:
        self._pile.append(terms)
        if sum(len(each.values) for each in self._pile[1:]) > len(self._pile[0].values):
            self._merge()

    def read(self) -> Iterator[Terms]:
        if self._pile:
            determinants, sums = self._merge()
            wanted = self._xp.flatnonzero(sums == sums)
            yield Terms(determinants[wanted], sums[wanted])

    def _merge(self) -> Terms:
        reached, values = join_terms(self._pile, self._xp)
        reached, positions = unique_rows(reached, self._xp)
        self._pile = [Terms(reached, sum_by_position(values, positions, len(reached), self._xp))]
        return self._pile[0]


def join_terms(pieces: list[Terms], xp: ModuleType) -> Terms:
    """Put one or more lists of terms end to end."""
    return pieces[0] if len(pieces) == 1 else Terms(*map(xp.concatenate, zip(*pieces, strict=True)))


def sort_by_owner(terms: Terms, parts: int, xp: ModuleType) -> tuple[Terms, Array]:
    """Order terms by the part that owns their determinant, stably; also return each part's number of them."""
    owners = (hash_rows(terms.determinants, xp) * np.uint64(parts) >> np.uint64(32)).astype(np.int64)
    order = xp.argsort(owners, kind="stable")
    bounds = xp.searchsorted(owners[order], xp.arange(parts + 1))
    return Terms(terms.determinants[order], terms.values[order]), xp.diff(bounds)


def draw_qubit_keys(n_qubits: int, salt: int) -> np.ndarray:
    """Return a random word for each qubit. A determinant's key is the XOR of those of its set qubits.

    So an excitation's key costs four XORs. Turning all spins over exchanges a key's halves. The hash is the
    upper half of ``GOLDEN`` times the sum of those two keys, and so is the same for mirror images.
    """
    keys = np.random.default_rng(salt).integers(2**64, size=n_qubits, dtype=np.uint64)
    return np.stack([keys, _exchange_halves(keys)], axis=1).ravel()[:n_qubits]


def compute_hashes(determinants: Array, qubit_keys: np.ndarray, xp: ModuleType) -> Array:
    """Return each determinant's salted hash, in int64."""
    keys = xp.zeros(len(determinants), dtype=np.uint64)
    for qubit, key in enumerate(qubit_keys):
        keys ^= (determinants[:, qubit // 64] >> np.uint64(qubit % 64) & np.uint64(1)) * key
    return ((keys + _exchange_halves(keys)) * GOLDEN >> np.uint64(32)).astype(np.int64)


def _exchange_halves(keys: Array) -> Array:
    return keys << np.uint64(32) | keys >> np.uint64(32)
