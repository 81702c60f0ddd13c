"""The ``strings`` search on a GPU.

Two determinants are coupled only if they leave the same *residue* when one particle, or two, are taken out
of each. As on the CPU, determinants are put into buckets by residue and paired within each bucket:

1. A kernel emits one 64-bit key per residue of each determinant: a hash of the residue, then the row.
2. Sorting the keys brings each bucket together.
3. A kernel runs one thread per pair, so the load is even although one row may couple to the whole batch.

A share is a range of hashes, so it sorts its own keys alone; a range too large for memory is cut further.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.bits import count_words
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.memory import choose_chunk
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.rows import mark_changes
from anqs_dist.kernels.tables import make_string_tables

# Shares divide the values of a key's top half.
_HASHES = 2**32


class ParticleIndex(NamedTuple):
    """A batch's particles, shape ``(words, n)``, and how many bits of a key hold the row."""

    particles: Array
    row_bits: int


class CudaStringsSearch:
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals, cupy: ModuleType) -> None:
        def upload(*arrays: np.ndarray) -> tuple[Array, ...]:
            return tuple(cupy.asarray(np.ascontiguousarray(array, dtype=np.float64)) for array in arrays)

        tables = make_string_tables(integrals)
        form = tables.diagonal
        self._xp = cupy
        self._n_qubits = 2 * integrals.norb
        self._kernels = Kernels(cupy, "strings", words=count_words(self._n_qubits))
        self._complement = cupy.asarray(tables.complement)
        self._form = (
            np.int32(self._n_qubits),
            np.float64(form.constant),
            *upload(form.linear, form.quadratic),
        )
        self._tables = (
            np.int64(integrals.norb),
            *upload(tables.h1, tables.eri, tables.same_spin, tables.other_spin),
        )

    def diagonal(self, determinants: Array) -> Array:
        """Return the float64 diagonal elements."""
        energies = self._xp.empty(len(determinants), dtype=np.float64)
        particles = self.index(determinants).particles
        self._kernels.launch("sum_diagonal", len(determinants), particles, *self._form, energies)
        return energies

    def index(self, determinants: Array) -> ParticleIndex:
        """Lay the batch out for coalesced reads."""
        particles = self._xp.ascontiguousarray((determinants ^ self._complement).T)
        return ParticleIndex(particles, len(determinants).bit_length())

    def pairs(self, index: ParticleIndex, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Their order varies from run to run."""
        hashes = range(_HASHES)[share.slice_of(_HASHES)]
        for removed in (1, 2):
            for keys in self._sort_keys(index, removed, hashes):
                yield from self._pair_buckets(index, removed, keys)

    def _sort_keys(self, index: ParticleIndex, removed: int, hashes: range) -> Iterator[Array]:
        """Yield the distinct keys of a range of hashes in ascending order, whole buckets at a time."""
        xp = self._xp
        count = self._emit_keys(index, removed, hashes, xp.empty(0, dtype=np.uint64))
        chunk = choose_chunk(xp)
        if count > chunk and len(hashes) > 1:
            for piece in Share().split(count // chunk + 1):
                yield from self._sort_keys(index, removed, hashes[piece.slice_of(len(hashes))])
        elif count > 1:
            keys = xp.empty(count, dtype=np.uint64)
            self._emit_keys(index, removed, hashes, keys)
            keys.sort()
            # Two residues of one determinant may collide, and must not enter it in a bucket twice.
            yield keys[mark_changes(keys, xp)]

    def _emit_keys(self, index: ParticleIndex, removed: int, hashes: range, keys: Array) -> int:
        """Fill ``keys`` as far as it goes, and return how many there are."""
        n_rows = index.particles.shape[1]
        count = self._xp.zeros(1, dtype=np.uint64)
        batch = (index.particles, np.int64(n_rows), np.int32(index.row_bits))
        wanted = (np.int32(removed), np.uint64(hashes.start), np.uint64(hashes.stop))
        self._kernels.launch(
            "emit_keys", n_rows * self._n_qubits, *batch, *wanted, np.int64(len(keys)), keys, count
        )
        return int(count[0])

    def _pair_buckets(self, index: ParticleIndex, removed: int, keys: Array) -> Iterator[Pairs]:
        xp = self._xp
        starts = xp.flatnonzero(mark_changes(keys >> np.uint64(index.row_bits), xp))
        sizes = xp.concatenate([starts[1:], xp.full(1, len(keys), dtype=np.int64)]) - starts
        shared = xp.flatnonzero(sizes > 1)
        starts, sizes = starts[shared], sizes[shared]
        counts = sizes * (sizes - 1) // 2
        buckets = (xp.cumsum(counts) - counts, starts, sizes, np.int64(len(sizes)))
        members = index.particles.take((keys & np.uint64(2**index.row_bits - 1)).view(np.int64), axis=1)
        entries = (keys, xp.ascontiguousarray(members), np.int64(len(keys)), np.int32(index.row_bits))
        inputs = (*buckets, *entries, np.int32(removed), *self._tables)

        first, total = 0, int(counts.sum())
        while first < total:
            size = min(total - first, choose_chunk(xp))
            out = [xp.empty(size, dtype=dtype) for dtype in (np.int32, np.int32, np.float64)]
            count = xp.zeros(1, dtype=np.uint64)
            self._kernels.launch("collect_pairs", size, np.int64(first), *inputs, *out, count)
            found = int(count[0])
            # Copies, since a view that is kept would hold on to the whole buffer.
            yield Pairs(*(array[:found].copy() for array in out))
            first += size
