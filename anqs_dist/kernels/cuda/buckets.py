"""Determinants in buckets by residue, on a GPU.

Two determinants are coupled only if they leave the same *residue* when one particle, or two, are taken out
of each. As on the CPU, determinants are put into buckets by residue and paired within each bucket:

1. A kernel emits one 64-bit key per residue that a share owns: a hash of the residue, then the row.
2. Sorting the keys brings each bucket together. Too many for memory are cut into ranges of hashes.
3. A kernel runs one thread per pair, so the load is even although one row may couple to the whole batch.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.cuda.memory import choose_chunk
from anqs_dist.kernels.pairs import Array, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import SPIN_UP, mark_changes

# The values of a key's top half.
_HASHES = 2**32


class ParticleIndex(NamedTuple):
    """A batch's particles, shape ``(words, n)``; how many bits of a key hold the row; and its partition."""

    particles: Array
    row_bits: int
    partition: Partition | None


class BucketedPairs(NamedTuple):
    """Some pairs within buckets: their number, and the leading arguments of a kernel that visits each."""

    size: int
    arguments: tuple[Any, ...]


class ResidueBuckets:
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
        self._complement = cupy.asarray(complement)
        self._filled = cupy.asarray(reference ^ complement)

    def list_slots(self, determinants: Array, n_slots: int) -> Array:
        """Return the slots of each determinant's tasks, shape ``(most spin-up particles + 2, n)``."""
        xp, particles = self._xp, self.index(determinants).particles
        n_up = int(xp.bitwise_count(particles & SPIN_UP).sum(axis=0).max()) if len(determinants) else 0
        slots = xp.empty((n_up + 2, len(determinants)), dtype=np.int32)
        self._kernels.launch(
            "list_slots", len(determinants), particles, self._filled, np.int32(n_up), np.int64(n_slots), slots
        )
        return slots

    def index(self, determinants: Array, partition: Partition | None = None) -> ParticleIndex:
        """Lay the batch out for coalesced reads."""
        particles = self._xp.ascontiguousarray((determinants ^ self._complement).T)
        return ParticleIndex(particles, len(determinants).bit_length(), partition)

    def iterate_buckets(
        self, index: ParticleIndex, share: Share, removed: int, *, halved: bool = False
    ) -> Iterator[BucketedPairs]:
        """Yield, in bounded chunks, a share's pairs among residues that lack so many particles.

        ``halved`` keeps one of two buckets that are mirror images.
        """
        xp = self._xp
        line = (index.partition or Partition.spread(share.parts)).starts
        claim = (
            self._filled,
            xp.asarray(line),
            np.int64(len(line) - 1),
            np.int32(share.part),
            np.int32(share.parts),
            np.int32(halved),
        )
        wanted = (np.int32(index.row_bits), np.int32(removed), *claim)
        for keys in self._sort_keys(index.particles, wanted, range(_HASHES)):
            starts = xp.flatnonzero(mark_changes(keys >> np.uint64(index.row_bits), xp))
            sizes = xp.concatenate([starts[1:], xp.full(1, len(keys), dtype=np.int64)]) - starts
            shared = xp.flatnonzero(sizes > 1)
            starts, sizes = starts[shared], sizes[shared]
            counts = sizes * (sizes - 1) // 2
            buckets = (xp.cumsum(counts) - counts, starts, sizes, np.int64(len(sizes)))
            members = index.particles.take((keys & np.uint64(2**index.row_bits - 1)).view(np.int64), axis=1)
            entries = (keys, xp.ascontiguousarray(members), np.int64(len(keys)))
            first, total = 0, int(counts.sum())
            while first < total:
                size = min(total - first, choose_chunk(xp))
                yield BucketedPairs(size, (np.int64(first), *buckets, *entries, *wanted))
                first += size

    def _sort_keys(self, particles: Array, wanted: tuple[Any, ...], hashes: range) -> Iterator[Array]:
        """Yield the distinct keys of a range of hashes in ascending order, whole buckets at a time."""
        xp = self._xp
        count = self._emit_keys(particles, wanted, hashes, xp.empty(0, dtype=np.uint64))
        chunk = choose_chunk(xp)
        if count > chunk and len(hashes) > 1:
            for piece in Share().split(count // chunk + 1):
                yield from self._sort_keys(particles, wanted, hashes[piece.slice_of(len(hashes))])
        elif count > 1:
            keys = xp.empty(count, dtype=np.uint64)
            self._emit_keys(particles, wanted, hashes, keys)
            keys.sort()
            # Two residues of one determinant may collide, and must not enter it in a bucket twice.
            yield keys[mark_changes(keys, xp)]

    def _emit_keys(self, particles: Array, wanted: tuple[Any, ...], hashes: range, keys: Array) -> int:
        """Fill ``keys`` as far as it goes, and return how many there are."""
        n_rows = particles.shape[1]
        count = self._xp.zeros(1, dtype=np.uint64)
        bounds = (np.uint64(hashes.start), np.uint64(hashes.stop))
        out = (np.int64(len(keys)), keys, count)
        self._kernels.launch(
            "emit_keys", n_rows * self._n_qubits, particles, np.int64(n_rows), *wanted, *bounds, *out
        )
        return int(count[0])
