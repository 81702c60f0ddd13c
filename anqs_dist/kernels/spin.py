"""The matrix of total spin among determinants, as array code for NumPy and CuPy."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anqs_dist.kernels.cpu.packed import GOLDEN
from anqs_dist.kernels.pairs import Array, Pairs, Share

SPIN_UP = np.uint64(0x5555555555555555)
_ONE = np.uint64(1)
_CHUNK_PAIRS = 1 << 20


class SpinSearch:
    r"""A ``PairSearch`` for :math:`S^2 = S_- S_+ + S_z (S_z + 1)`.

    It couples determinants of one spatial configuration that differ by swapping two opposite spins.
    With interleaved qubits each such element is +1.
    """

    def __init__(self, xp: ModuleType) -> None:
        self._xp = xp

    def diagonal(self, determinants: Array) -> Array:
        up, down = determinants & SPIN_UP, (determinants >> _ONE) & SPIN_UP
        lone_up, lone_down = self._count(up & ~down), self._count(down & ~up)
        return 0.25 * (lone_up - lone_down) ** 2 + 0.5 * (lone_up + lone_down)

    def index(self, determinants: Array) -> Array:
        return determinants

    def pairs(self, index: Array, share: Share) -> Iterator[Pairs]:
        xp = self._xp
        up, down = index & SPIN_UP, (index >> _ONE) & SPIN_UP
        configurations = up + down  # Two bits an orbital: its number of electrons.
        keys = xp.zeros(len(index), dtype=xp.uint64)
        for column in range(index.shape[1]):
            keys = (keys ^ configurations[:, column]) * GOLDEN
            keys ^= keys >> np.uint64(32)
        own = xp.flatnonzero(
            ((keys >> np.uint64(40)) * np.uint64(share.parts)) >> np.uint64(24) == share.part
        )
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
