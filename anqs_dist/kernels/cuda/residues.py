"""Determinants in buckets by residue, on a GPU.

Two determinants are coupled only if they leave the same *residue* when one particle, or two, are taken out
of each. So, as on the CPU, the residues are the labels by which determinants are paired.
"""

from collections import defaultdict
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.kernels.cuda.buckets import Buckets, Launch
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import SPIN_UP


class ResidueIndex(NamedTuple):
    """A batch, shape ``(n, words)``; how many bits of a key hold the row; and its partition."""

    determinants: Array
    row_bits: int
    partition: Partition | None


class ResidueKernels:
    """The part that the search for pairs and the density matrices have in common.

    Args:
        complement: XOR a determinant with this to get its particles; shape ``(1, words)``.
        reference: A determinant near which the batches lie, in the same shape. It bears only on the speed.
        n_qubits: The number of qubits.
        cupy: The array module.
    """

    def __init__(
        self, complement: np.ndarray, reference: np.ndarray, n_qubits: int, cupy: ModuleType
    ) -> None:
        self._xp = cupy
        self._n_qubits = n_qubits
        self._kernels = Kernels(cupy, "strings", words=complement.shape[1])
        self._frame = cupy.asarray(np.concatenate([complement, reference ^ complement]))
        self._buckets: dict[tuple[int, ...], Buckets] = defaultdict(lambda: Buckets(cupy))

    def list_slots(self, determinants: Array, n_slots: int) -> Array:
        """Return the slots of each determinant's tasks, shape ``(most spin-up particles + 2, n)``."""
        xp, n_rows = self._xp, len(determinants)
        spin_up = (determinants ^ self._frame[0]) & SPIN_UP
        n_up = int(xp.bitwise_count(spin_up).sum(axis=1).max()) if n_rows else 0
        slots = xp.empty((n_up + 2, n_rows), dtype=np.int32)
        batch = xp.ascontiguousarray(determinants)
        self._kernels.launch("list_slots", n_rows, batch, self._frame, n_up, n_slots, slots)
        return slots

    def index(self, determinants: Array, partition: Partition | None = None) -> ResidueIndex:
        """Take a batch. Its shares have no work in common."""
        return ResidueIndex(
            self._xp.ascontiguousarray(determinants), len(determinants).bit_length(), partition
        )

    def _prepare(
        self, index: ResidueIndex, share: Share, moved: range, *, halved: bool = False
    ) -> tuple[Buckets, Launch, tuple[Any, ...]]:
        """Return the buckets, what emits their keys, and the ``CLAIM`` on pairs in which so many move.

        ``halved`` keeps one of two buckets that are mirror images.
        """
        starts = (index.partition or Partition.spread(share.parts)).starts if share.parts > 1 else ()
        line = self._xp.asarray(starts) if len(starts) else self._xp.empty(0, dtype=np.int64)
        kind = (share.parts, int(halved), moved[0], moved[-1])
        claim = (index.determinants, self._frame, line, len(line) - 1, share.part, *kind)

        def emit(n_rows: int, keys: tuple[Any, ...]) -> None:
            self._kernels.launch("emit_keys", n_rows * self._n_qubits, n_rows, index.row_bits, *keys, *claim)

        return self._buckets[kind], emit, claim
