"""Coupled pairs on a GPU: those of the Hamiltonian, of the total spin, and of the density matrices."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.kernels.cuda.launch import Kernels, choose_chunk
from anqs_dist.kernels.device import Products, make_products
from anqs_dist.kernels.external import HASHES
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import SPIN_UP
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.orbitals.integrals import Integrals

# Pairing the rows of a batch that share a label, on a GPU.
#
# 1. A kernel emits a 64-bit key for each label of each row: the label's hash, then the row. 2. Sorting the
# keys brings each bucket together. Too many for memory are cut into ranges of hashes. 3. A kernel runs one
# thread per pair, so the load is even although one row may couple to the whole batch.
#
# Nothing is counted beforehand. Arrays are sized after the last batch, and the host waits once, at the end,
# to learn whether that was enough.

Launch = Callable[[int, tuple[Any, ...]], None]
"""Runs a kernel on so many threads, given the arguments that ``buckets.cuh`` defines."""

# An array gets this factor on the length that the last batch needed, and so many places more.
_MARGIN = 1.1
_SLACK = 64
# So many unused places, 32 MB in a whole search, are not worth a copy.
_SPARE_PAIRS = 2**21
_NO_KEY = np.uint64(2**64 - 1)


class Buckets:
    """Visits the pairs under one kind of label, in one batch after another."""

    def __init__(self, cupy: ModuleType) -> None:
        self._xp = cupy
        self._kernels = Kernels(cupy, "buckets")
        self._keys_per_row = self._pairs_per_key = 1.0

    def collect(self, n_rows: int, row_bits: int, emit: Launch, find: Launch) -> Iterator[Pairs]:
        """Yield, in chunks, the elements that ``find`` writes. It takes ``BUCKETS`` and ``ELEMENTS``."""
        out: list[Array] = []
        n_before, spare = 0, _SPARE_PAIRS

        def launch(n_threads: int, buckets: tuple[Any, ...]) -> None:
            nonlocal n_before
            n_before = n_before if buckets[0] else 0
            out[:] = (self._xp.empty(n_threads, dtype=dtype) for dtype in (np.int32, np.int32, np.float64))
            find(n_threads, (*buckets, n_before, *out))

        for n_found in self.visit(n_rows, row_bits, emit, launch):
            count, n_before = n_found - n_before, n_found
            # A view that is kept holds on to its whole buffer.
            is_wasteful = (unused := len(out[0]) - count) > max(count, spare)
            spare -= 0 if is_wasteful else unused
            yield Pairs(*(each[:count].copy() if is_wasteful else each[:count] for each in out))

    def visit(self, n_rows: int, row_bits: int, emit: Launch, visit: Launch) -> Iterator[int]:
        """Launch ``visit`` on each chunk of the pairs, and then yield its counter ``N_FOUND``.

        Args:
            n_rows: The size of the batch.
            row_bits: How many bits of a key hold the row.
            emit: Writes the keys. It takes the number of rows, and ``KEY_LIST``.
            visit: Takes ``BUCKETS``.
        """
        xp, chunk = self._xp, choose_chunk(self._xp)
        pending = [(range(HASHES), round(_MARGIN * self._keys_per_row * n_rows))] if n_rows > 1 else []
        while pending:
            hashes, capacity = pending.pop()
            if capacity > chunk and len(hashes) > 1:
                pieces = Share().split(min(len(hashes), round(_MARGIN * capacity) // chunk + 1))
                room = round(_MARGIN * capacity / len(pieces))
                pending += [(hashes[piece.slice_of(len(hashes))], room) for piece in pieces]
                continue
            capacity += _SLACK
            keys, counters = xp.full(capacity, _NO_KEY, dtype=np.uint64), xp.zeros(3, dtype=np.uint64)
            emit(n_rows, (np.uint64(hashes.start), np.uint64(hashes.stop), capacity, keys, counters))
            keys.sort()
            sizes, counts = xp.empty((2, capacity), dtype=np.int64)
            self._kernels.launch("count_pairs", capacity, row_bits, keys, counters, sizes, counts)
            buckets = (capacity, row_bits, keys, sizes, xp.cumsum(counts), counters)
            first, n_pairs = 0, round(self._pairs_per_key * capacity) + _SLACK
            while first < n_pairs:
                size = min(n_pairs - first, chunk)
                visit(size, (first, *buckets))
                n_keys, n_pairs, n_found = counters.tolist()
                first += size
                yield n_found
            if len(hashes) == HASHES:
                self._keys_per_row = n_keys / n_rows
            if n_keys > capacity:
                pending.append((hashes, n_keys))
            else:
                self._pairs_per_key = n_pairs / max(1, n_keys)


# Determinants in buckets by residue, on a GPU.
#
# Two determinants are coupled only if they leave the same *residue* when one particle, or two, are taken out
# of each. So, as on the CPU, the residues are the labels by which determinants are paired.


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


# The ``strings`` search on a GPU.


class CudaStringsSearch(ResidueKernels):
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals, cupy: ModuleType) -> None:
        def upload(*arrays: np.ndarray) -> tuple[Array, ...]:
            return tuple(cupy.asarray(np.ascontiguousarray(array, dtype=np.float64)) for array in arrays)

        tables = make_string_tables(integrals)
        super().__init__(tables.complement, tables.reference, 2 * integrals.norb, cupy)
        form = tables.diagonal
        self._reference = cupy.asarray(tables.reference)
        self._form = (
            self._n_qubits,
            np.float64(form.constant),
            *upload(form.linear, form.quadratic),
        )
        self._tables = (
            integrals.norb,
            *upload(tables.h1, tables.eri, tables.same_spin, tables.other_spin),
        )

    def diagonal(self, determinants: Array) -> Array:
        """Return the float64 diagonal elements."""
        energies = self._xp.empty(len(determinants), dtype=np.float64)
        batch = self._xp.ascontiguousarray(determinants)
        self._kernels.launch("sum_diagonal", len(batch), batch, self._reference, *self._form, energies)
        return energies

    def pairs(self, index: ResidueIndex, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Their order varies from run to run."""
        return self._collect(index, share, halved=False)

    def halve_pairs(self, index: ResidueIndex, share: Share) -> Iterator[Pairs]:
        """Yield one of each two pairs that are mirror images."""
        return self._collect(index, share, halved=True)

    def _collect(self, index: ResidueIndex, share: Share, *, halved: bool) -> Iterator[Pairs]:
        buckets, emit, claim = self._prepare(index, share, range(1, 3), halved=halved)

        def find(n_threads: int, arguments: tuple[Any, ...]) -> None:
            self._kernels.launch("collect_pairs", n_threads, *arguments, *claim, *self._tables)

        return buckets.collect(len(index.determinants), index.row_bits, emit, find)


# The pairs of the total spin's matrix on a GPU: the twin of ``SpinSearch``.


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


# The sums for density matrices on a GPU.


class CudaDensitySums(ResidueKernels):
    """``DensitySums`` with one thread for each pair in a bucket, which adds its product atomically."""

    def sum_products(
        self,
        index: ResidueIndex,
        share: Share,
        coefficients: Array,
        spins: tuple[int, ...],
        *,
        spectators: bool,
    ) -> Products:
        """Return one share of the sums in which particles of these spins move."""
        norb = self._n_qubits // 2
        products = make_products(norb, len(spins), coefficients.dtype, self._xp, spectators=spectators)
        reals = [
            self._xp.ascontiguousarray(each).ravel().view(np.float64) for each in (coefficients, *products)
        ]
        options = (sum(spins), int(spectators), norb, coefficients.itemsize // 8)
        buckets, emit, claim = self._prepare(index, share, range(len(spins), len(spins) + 1))

        def add(n_threads: int, arguments: tuple[Any, ...]) -> None:
            self._kernels.launch("add_densities", n_threads, *arguments, *claim, *options, *reals)

        list(buckets.visit(len(index.determinants), index.row_bits, emit, add))
        return products
