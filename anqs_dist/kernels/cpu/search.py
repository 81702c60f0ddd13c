"""The ``strings`` search on the CPU: the matrix of H in a batch of determinants, straight from the integrals.

``index.py`` explains the method and its terms.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.cpu import buckets, elements
from anqs_dist.kernels.cpu.index import Residues, StringIndex, Tasks
from anqs_dist.kernels.cpu.packed import list_bits
from anqs_dist.kernels.cpu.scan import scan_groups
from anqs_dist.kernels.cpu.tasks import Ownership, draw_orbital_keys, hash_again, list_slots
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.tables import make_string_tables

CHUNK_PAIRS = 1 << 19
# A group is scanned if it has at most this many determinants for each square of the particles in a string.
SCAN_FACTOR = 12
_MOST_SCANNED = 1000  # determinants in a scanned group, however many the particles

Collector = Callable[..., tuple[int, int, int]]
"""From (first task, chunk, pairs in it) to (next task, pairs now in it, room that it needs or 0)."""


class StringIndexer:
    """The part that the search for pairs and the density matrices have in common.

    Args:
        complement: XOR a determinant with this to get its particles; shape ``(1, words)``.
        reference: A determinant near which the batches lie, in the same shape. It bears only on the speed.
    """

    def __init__(self, complement: np.ndarray, reference: np.ndarray) -> None:
        self._orbital_keys = draw_orbital_keys(reference ^ complement)
        self._complement = complement

    def list_slots(self, determinants: np.ndarray, n_slots: int) -> np.ndarray:
        return list_slots(determinants ^ self._complement, self._orbital_keys, n_slots)

    def index(self, determinants: np.ndarray, partition: Partition | None = None) -> StringIndex:
        return StringIndex(determinants ^ self._complement, self._orbital_keys, partition)


class StringsSearch(StringIndexer):
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals) -> None:
        self.tables = make_string_tables(integrals)
        super().__init__(self.tables.complement, self.tables.reference)

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        form = self.tables.diagonal
        return form.constant + _sum_diagonal(
            determinants ^ self.tables.reference, form.linear, form.quadratic
        )

    def pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        return self._collect(index, share, halved=False)

    def halve_pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        """Yield one of each two pairs that a spin flip relates.

        Those are the pairs in which only spin-down particles move, and those in which one of each spin
        moves and the spin-down residue is the larger. If the residues are equal, both come at half weight.
        """
        return self._collect(index, share, halved=True)

    def _collect(self, index: StringIndex, share: Share, *, halved: bool) -> Iterator[Pairs]:
        # A small batch's chunk is still in the cache when it is applied.
        size = min(CHUNK_PAIRS, index.numbers.size**2, max(1 << 16, 2 * index.numbers.size))
        chunk, filled = _allocate(size), 0
        for collect, n_tasks in self._list_stages(index, share, halved):
            task = 0
            while task < n_tasks:
                task, filled, room = collect(task, chunk, filled)
                if room:
                    yield Pairs(*(array[:filled] for array in chunk))
                    chunk, filled = _allocate(max(room + size // 2, size)), 0
        yield Pairs(*(array[:filled] for array in chunk))

    def _list_stages(self, index: StringIndex, share: Share, halved: bool) -> Iterator[tuple[Collector, int]]:
        """Yield each kind of pair's collector and its number of tasks."""
        tables = self.tables
        most = index.orbitals.shape[1]
        integrals = (tables.h1, tables.eri, tables.same_spin, tables.other_spin)

        def make_stage(
            kind: int, tasks: Tasks, claim: Ownership, spin: int, residues: Residues
        ) -> tuple[Collector, int]:
            each = most * most // 2 if kind == elements.SAME_SPIN_DOUBLES else most
            n_entries = each * int(tasks.sizes.take(claim.tasks).max(initial=0))
            strings = (index.numbers[1 - spin], index.numbers[spin], index.orbitals)
            is_ranked = halved and kind == elements.OPPOSITE_SPIN_DOUBLES
            ranks = index.rank_singles() if is_ranked else np.empty(0, np.int32)
            batch = (kind, tasks, claim, residues, ranks, n_entries, strings, integrals)
            return partial(buckets.collect_pairs, *batch), len(claim.tasks)

        for spin, tasks in enumerate(index.same_spin[: 1 if halved else 2]):
            claim = index.claim(tasks, share)
            yield make_stage(elements.SINGLES, tasks, claim, spin, index.singles)
            if not tables.has_doubles:
                continue
            limit = min(SCAN_FACTOR * most * most, _MOST_SCANNED) if index.strings.shape[1] == 1 else 0
            is_large = tasks.sizes.take(claim.tasks) > limit
            # A scan cannot be shared, so the group goes by the second hash of its own key.
            is_own = claim.owned[claim.patterns, hash_again(tasks.keys.take(claim.tasks))]
            small = claim.tasks[is_own & ~is_large]
            yield partial(scan_groups, tasks.groups, index.strings.ravel(), small, tables.eri), len(small)
            if is_large.any():
                large = Ownership(claim.tasks[is_large], claim.patterns[is_large], claim.owned)
                yield make_stage(
                    elements.SAME_SPIN_DOUBLES, tasks, large, spin, index.find_doubles(tasks, large)
                )
        if tables.has_doubles:
            tasks = index.opposite_spin
            yield make_stage(
                elements.OPPOSITE_SPIN_DOUBLES, tasks, index.claim(tasks, share), 0, index.singles
            )


def _allocate(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)


@compile_kernel
def _sum_diagonal(flips: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    """Evaluate a `DiagonalForm`, less its constant, on the qubits that differ from the reference."""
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
