"""The matrix of total spin among determinants, as array code for NumPy and CuPy."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anqs_dist.kernels.pairs import Array, Pairs, PairSearch, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import SPIN_UP, hash_rows

_ONE = np.uint64(1)
_CHUNK_PAIRS = 1 << 20


class SpinSearch(PairSearch):
    """A ``PairSearch`` for S^2 = S_- S_+ + S_z (S_z + 1).

    It couples determinants of one spatial configuration that differ by swapping two opposite spins.
    With interleaved qubits each such element is +1. The diagonal is S_z^2 plus half the unpaired electrons.
    """

    def __init__(self, xp: ModuleType) -> None:
        self._xp = xp

    def diagonal(self, determinants: Array) -> Array:
        up, down = determinants & SPIN_UP, (determinants >> _ONE) & SPIN_UP
        lone_up, lone_down = self._count(up & ~down), self._count(down & ~up)
        return 0.25 * (lone_up - lone_down) ** 2 + 0.5 * (lone_up + lone_down)

    def find_owners(self, determinants: Array, parts: int) -> Array:
        """Return the one share that needs each determinant, by a hash of its spatial configuration."""
        keys = hash_rows((determinants & SPIN_UP) + (determinants >> _ONE & SPIN_UP), self._xp)
        return (keys * np.uint64(parts) >> np.uint64(32)).astype(np.int64)

    def index(self, determinants: Array, partition: Partition | None = None) -> Array:
        return determinants

    def pairs(self, index: Array, share: Share) -> Iterator[Pairs]:
        xp = self._xp
        up, down = index & SPIN_UP, (index >> _ONE) & SPIN_UP
        configurations = up + down  # Two bits an orbital: its number of electrons.
        keys = hash_rows(configurations, xp)
        own = xp.flatnonzero(self.find_owners(index, share.parts) == share.part)
        if len(own) < 2:
            return
        own = own[xp.argsort(keys[own])]
        keys, positions = keys[own], xp.arange(len(own))
        earlier = positions - xp.searchsorted(keys, keys)
        step = max(1, _CHUNK_PAIRS // max(1, int(earlier.max())))
        for start in range(0, len(own), step):
            counts = earlier[start : start + step]
            second = xp.repeat(positions[start : start + step], counts)
            first = second - xp.repeat(xp.cumsum(counts), counts) + xp.arange(len(second))
            rows, cols = own[first], own[second]
            # Equal keys only suggest equal configurations; the words decide.
            coupled = self._count(configurations[rows] ^ configurations[cols]) == 0
            coupled &= self._count(up[rows] & ~up[cols]) == 1
            coupled &= self._count(up[cols] & ~up[rows]) == 1
            rows, cols = rows[coupled].astype(xp.int32), cols[coupled].astype(xp.int32)
            yield Pairs(rows, cols, xp.ones(len(rows)))

    def _count(self, words: Array) -> Array:
        return self._xp.bitwise_count(words).sum(axis=1, dtype=self._xp.int64)
