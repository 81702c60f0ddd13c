"""The pairs of the total spin's matrix on a GPU: the twin of ``SpinSearch``."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.kernels.cuda.buckets import Buckets
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.spin import SpinSearch


class CudaSpinSearch(SpinSearch):
    """Puts determinants in buckets by their spatial configuration."""

    def __init__(self, xp: ModuleType) -> None:
        super().__init__(xp)
        self._buckets = Buckets(xp)

    def diagonal(self, determinants: Array) -> Array:
        batch = self._xp.ascontiguousarray(determinants)
        diagonal = self._xp.empty(len(determinants), np.float64)
        Kernels(self._xp, "spin", words=batch.shape[1]).launch(
            "sum_spin_diagonal", len(batch), batch, diagonal
        )
        return diagonal

    def pairs(self, index: Array, share: Share) -> Iterator[Pairs]:
        batch, row_bits = self._xp.ascontiguousarray(index), len(index).bit_length()
        kernels = Kernels(self._xp, "spin", words=batch.shape[1])

        def emit(n_rows: int, keys: tuple[Any, ...]) -> None:
            kernels.launch("emit_configurations", n_rows, row_bits, *keys, batch, *share)

        def find(n_threads: int, arguments: tuple[Any, ...]) -> None:
            kernels.launch("collect_swaps", n_threads, *arguments, batch)

        return self._buckets.collect(len(batch), row_bits, emit, find)
