"""Bit strings, such as determinants, packed into 64-bit words.

Qubit q is bit ``q % 64`` of word ``q // 64``. So n determinants are a uint64 array of shape ``(n, words)``.
"""

from collections.abc import Iterable

import numpy as np


def count_words(n_bits: int) -> int:
    """Return how many words hold ``n_bits``."""
    return max(1, -(-n_bits // 64))


def pack_integers(values: Iterable[int], n_bits: int) -> np.ndarray:
    """Pack Python integers into a uint64 array of shape ``(n, words)``."""
    words = count_words(n_bits)
    raw = b"".join(int(value).to_bytes(8 * words, "little") for value in values)
    return np.frombuffer(raw, dtype="<u8").reshape(-1, words).astype(np.uint64)


def unpack_integers(packed: np.ndarray) -> list[int]:
    """Return one Python integer for each row of words."""
    return [int.from_bytes(row.tobytes(), "little") for row in np.asarray(packed, dtype="<u8")]


def pack_bits(bits: np.ndarray) -> np.ndarray:
    """Pack zeros and ones of shape ``(n, n_bits)`` into shape ``(n, words)``."""
    padded = np.zeros((len(bits), 64 * count_words(bits.shape[1])), dtype=np.uint8)
    padded[:, : bits.shape[1]] = bits
    return np.packbits(padded, axis=1, bitorder="little").view(np.uint64)


def unpack_bits(packed: np.ndarray, n_bits: int) -> np.ndarray:
    """Return uint8 zeros and ones of shape ``(n, n_bits)``."""
    return np.unpackbits(np.ascontiguousarray(packed).view(np.uint8), axis=1, count=n_bits, bitorder="little")
