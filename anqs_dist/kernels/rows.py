"""Sorting, grouping and finding rows of 64-bit words, in array code that both NumPy and CuPy run."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import count
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy array, a CuPy array or a tensor, according to the device."""

# The constants of SplitMix64 (Steele, Lea and Flood, 2014).
GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = (np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB))
SPIN_UP = np.uint64(0x5555555555555555)


def flip_spins(words: Array) -> Array:
    """Exchange the two qubits of each orbital."""
    return (words & SPIN_UP) << np.uint64(1) | words >> np.uint64(1) & SPIN_UP


def make_key(*numbers: int) -> int:
    """Hash non-negative integers, such as a seed and an iteration, into the key of a sample's noise."""
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64).view(np.int64)[0])


def mix_words(words: Array) -> Array:
    """Scramble each uint64 with SplitMix64's finaliser, a bijection."""
    words = (words ^ words >> np.uint64(30)) * MIXERS[0]
    words = (words ^ words >> np.uint64(27)) * MIXERS[1]
    return words ^ words >> np.uint64(31)


def unpack_rows(words: Array, n_bits: int, dtype: Any, xp: ModuleType) -> Array:
    """Return the zeros and ones of each row, shape ``(n, n_bits)``."""
    bits = xp.arange(n_bits)
    return (words[:, bits >> 6] >> (bits & 63).astype(np.uint64) & np.uint64(1)).astype(dtype)


def hash_rows(words: Array, xp: ModuleType) -> Array:
    """Return a 32-bit hash of each row, in uint64. It is the same on every device."""
    keys = xp.full(len(words), GOLDEN, dtype=np.uint64)
    for column in range(words.shape[1]):
        keys = mix_words(keys ^ words[:, column])
    return keys >> np.uint64(32)


def draw_noise(words: Array, seed: int, xp: ModuleType) -> Array:
    """Return a uniform number in [-1/2, 1/2) for each row, the same whichever worker holds the row."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    return hash_rows(words ^ salt, xp).astype(np.float64) / 2**32 - 0.5


def sort_rows(words: Array, xp: ModuleType) -> Array:
    """Return the order that sorts rows, shape ``(n, words)``, as the integers that they spell."""
    if words.shape[1] == 1 or len(words) == 0:
        return xp.argsort(words[:, 0])
    return xp.lexsort(xp.ascontiguousarray(words.T))


def mark_changes(values: Array, xp: ModuleType) -> Array:
    """Tell which elements, or rows, differ from the one before. The first does."""
    changes = xp.ones(len(values), dtype=bool)
    differs = values[1:] != values[:-1]
    changes[1:] = differs if values.ndim == 1 else differs.any(axis=1)
    return changes


def unique_rows(words: Array, xp: ModuleType) -> tuple[Array, Array]:
    """Return the distinct rows in ascending order, and the position among them of each given row."""
    # CuPy's unique(axis=0) waits on the device at every comparison.
    order = sort_rows(words, xp)
    ordered = words[order]
    changes = mark_changes(ordered, xp)
    positions = xp.empty(len(words), dtype=np.int64)
    positions[order] = xp.cumsum(changes) - 1
    return ordered[changes], positions


def sum_by_position(values: Array, positions: Array, length: int, xp: ModuleType) -> Array:
    """Return ``length`` sums, each of the real or complex values that are given its position."""
    if len(values) == 0:
        return xp.zeros(length, dtype=values.dtype)
    sums = xp.bincount(positions, weights=values.real, minlength=length)
    if values.dtype.kind == "c":
        return sums + 1j * xp.bincount(positions, weights=values.imag, minlength=length)
    return sums


@lru_cache(maxsize=16)
def _draw_byte_hashes(n_bytes: int, salt: int) -> np.ndarray:
    """Return, for each value of each byte of a row, the XOR of one random word per set bit."""
    per_bit = np.random.default_rng(salt).integers(0, 2**63, size=(n_bytes, 1, 8))
    bits = (np.arange(256)[:, None] >> np.arange(8)) & 1
    return np.bitwise_xor.reduce(per_bit * bits, axis=2)


class RowSet:
    """Rows of words, shape ``(n, words)``, prepared for exact look-up.

    The hash is linear, ``hash(a ^ b) == hash(a) ^ hash(b)``, so a candidate ``a ^ b`` costs one XOR
    however many words it has. It is salted until no two rows share a hash, and every hit is
    confirmed on the words themselves.
    """

    def __init__(self, words: Array, xp: ModuleType) -> None:
        self.words = words
        self._xp = xp
        for salt in count():
            self._byte_hashes = xp.asarray(_draw_byte_hashes(8 * words.shape[1], salt))
            hashes = self._hash(words)
            self._order = xp.argsort(hashes)
            self._hashes = hashes[self._order]
            if bool((mark_changes(self._hashes, xp) == mark_changes(words[self._order], xp)).all()):
                break
        # Most candidates are absent; a sparse table of flags turns them away before the binary search.
        self._slot_mask = (1 << (len(words).bit_length() + 5)) - 1
        self._occupied = xp.zeros(self._slot_mask + 1, dtype=bool)
        self._occupied[hashes & self._slot_mask] = True

    def find(self, queries: Array) -> Array:
        """Return the position of each query row, or -1 where it is absent."""
        xp = self._xp
        positions = xp.full(len(queries), -1, dtype=np.int64)
        hits, found = self._find_hashes(self._hash(queries))
        positions[hits] = xp.where((self.words[found] == queries[hits]).all(axis=1), found, -1)
        return positions

    def find_xors(self, left: Array, right: Array, chunk: int) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, a chunk at a time, all ``(i, j, k)`` for which ``left[i] ^ right[j] == words[k]``."""
        left_hashes, right_hashes = self._hash(left), self._hash(right)
        width = max(1, min(len(right), chunk))
        height = chunk // width
        for top in range(0, len(left), height):
            for start in range(0, len(right), width):
                tile = left_hashes[top : top + height, None] ^ right_hashes[None, start : start + width]
                hits, found = self._find_hashes(tile.ravel())
                in_left, in_right = top + hits // tile.shape[1], start + hits % tile.shape[1]
                equal = ((left[in_left] ^ right[in_right]) == self.words[found]).all(axis=1)
                yield in_left[equal], in_right[equal], found[equal]

    def _hash(self, words: Array) -> Array:
        octets = self._xp.ascontiguousarray(words).view(np.uint8)
        hashes = self._xp.zeros(len(words), dtype=np.int64)
        for position in range(octets.shape[1]):
            hashes ^= self._byte_hashes[position].take(octets[:, position])
        return hashes

    def _find_hashes(self, hashes: Array) -> tuple[Array, Array]:
        """Return which of the hashes belong to a row, and to which."""
        xp = self._xp
        hits = xp.flatnonzero(self._occupied.take(hashes & self._slot_mask))
        wanted = hashes[hits]
        ranks = xp.minimum(xp.searchsorted(self._hashes, wanted), len(self._hashes) - 1)
        equal = self._hashes[ranks] == wanted
        return hits[equal], self._order[ranks[equal]]
