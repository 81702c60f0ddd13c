"""The ``strings`` search on the CPU."""

from collections.abc import Callable, Iterator

import numpy as np

from anqs_dist.bits import pack_bits
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.reference import fill_greedily
from anqs_dist.kernels.cpu import buckets, elements
from anqs_dist.kernels.cpu.index import Lists, Residues, StringIndex
from anqs_dist.kernels.cpu.packed import list_bits
from anqs_dist.kernels.cpu.scan import scan_groups
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.tables import make_string_tables

CHUNK_PAIRS = 1 << 19
# A group is scanned if it has at most this many determinants for each square of the particles in a string.
SCAN_FACTOR, _MOST_SCANNED = 12, 1000

Collector = Callable[..., tuple[int, int, int]]
"""From (first task, chunk, pairs in it) to (next task, pairs now in it, room that it needs or 0)."""


class StringsSearch:
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals) -> None:
        self.tables = make_string_tables(integrals)
        # Counted from a low determinant, the others differ in a few qubits however many electrons they hold.
        form = make_diagonal_form(integrals.h1, integrals.eri, integrals.core_energy)
        centre = fill_greedily(form, integrals.nelec)
        self._centre, self._form = pack_bits(centre[None]), form.recentre(centre)

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        form = self._form
        return form.constant + _sum_diagonal(determinants ^ self._centre, form.linear, form.quadratic)

    def index(self, determinants: np.ndarray) -> StringIndex:
        return StringIndex(determinants ^ self.tables.complement)

    def pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        # A small batch's chunk is still in the cache when it is applied.
        size = min(CHUNK_PAIRS, index.numbers.size**2, max(1 << 16, 2 * index.numbers.size))
        chunk, filled = _allocate(size), 0
        for collect, n_tasks in self._list_stages(index, share):
            task = 0
            while task < n_tasks:
                task, filled, room = collect(task, chunk, filled)
                if room:
                    yield Pairs(*(array[:filled] for array in chunk))
                    chunk, filled = _allocate(max(room + size // 2, size)), 0
        yield Pairs(*(array[:filled] for array in chunk))

    def _list_stages(self, index: StringIndex, share: Share) -> Iterator[tuple[Collector, int]]:
        """Yield each kind of pair's collector and its number of tasks."""
        tables, most, each_string = self.tables, index.orbitals.shape[1], index.each_string
        integrals = (tables.h1, tables.eri, tables.same_spin, tables.other_spin)

        def sort(
            kind: int, tasks: Lists, spin: int, residues: Residues, owners: np.ndarray, largest: int
        ) -> tuple[Collector, int]:
            sizes = (
                residues.n_distinct,
                largest * (most * most // 2 if kind == elements.SAME_SPIN_DOUBLES else most),
            )
            batch = (kind, tasks, index.groups[spin], residues.lists, sizes)
            strings = (index.numbers[1 - spin], index.numbers[spin], index.orbitals)
            return lambda task, *out: buckets.collect_pairs(
                *batch, (owners, task, *share), strings, integrals, *out
            ), len(owners)

        def scan(spin: int, owners: np.ndarray) -> tuple[Collector, int]:
            batch = (index.groups[spin], index.strings.ravel(), owners)
            return lambda task, *out: scan_groups(*batch, task, share.part, tables.eri, *out), len(owners)

        for spin in (0, 1):
            owners, largest = buckets.assign_tasks(each_string, index.groups[spin], share.parts)
            yield sort(elements.SINGLES, each_string, spin, index.singles, owners, largest)
            if not tables.has_doubles:
                continue
            limit = min(SCAN_FACTOR * most * most, _MOST_SCANNED) if index.strings.shape[1] == 1 else 0
            small = np.diff(index.groups[spin].starts) <= limit
            if small.any():
                whole = np.where(owners == buckets.EVERYONE, (each_string.items + spin) % share.parts, owners)
                yield scan(spin, np.where(small, whole, share.parts).astype(np.int32))
            if largest > limit:
                large = np.where(small, np.int32(share.parts), owners)
                yield sort(elements.SAME_SPIN_DOUBLES, each_string, spin, index.doubles, large, largest)
        if tables.has_doubles:
            assignment = buckets.assign_tasks(index.parents, index.groups[0], share.parts)
            yield sort(elements.OPPOSITE_SPIN_DOUBLES, index.parents, 0, index.singles, *assignment)


def _allocate(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)


@compile_kernel
def _sum_diagonal(flips: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    energies = np.empty(len(flips))
    qubits = np.empty(64 * flips.shape[1], np.uint64)
    for row in range(len(flips)):
        energy = 0.0
        for second in range(list_bits(flips, row, qubits)):
            level = linear[qubits[second]]
            for first in range(second):
                level += quadratic[qubits[second], qubits[first]]
            energy += level
        energies[row] = energy
    return energies
