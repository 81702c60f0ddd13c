"""The ``strings`` search on the CPU."""

from collections.abc import Iterator

import numpy as np

from anqs_dist.bits import pack_bits
from anqs_dist.chemistry.integrals import Integrals
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.hamiltonian.reference import fill_greedily
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.packed import list_bits
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.strings import buckets, elements
from anqs_dist.kernels.strings.index import Lists, StringIndex, index_strings
from anqs_dist.kernels.strings.tables import make_string_tables

CHUNK_PAIRS = 1 << 19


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
        return index_strings(determinants ^ self.tables.complement)

    def pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        tables = self.tables
        integrals = (tables.h1, tables.eri, tables.same_spin, tables.other_spin)
        n_strings = len(index.orbitals)
        each_string = Lists(
            np.arange(n_strings + 1), np.arange(n_strings, dtype=np.int32), np.zeros(n_strings, np.int64)
        )
        stages = [(elements.SINGLES, each_string, spin, index.singles) for spin in (0, 1)]
        if tables.has_doubles:
            stages += [(elements.SAME_SPIN_DOUBLES, each_string, spin, index.doubles) for spin in (0, 1)]
            stages.append((elements.OPPOSITE_SPIN_DOUBLES, index.parents, 0, index.singles))

        chunk, filled = _allocate(min(CHUNK_PAIRS, index.numbers.size**2)), 0
        for kind, tasks, spin, residues in stages:
            groups, strings = index.groups[spin], (index.numbers[[1 - spin, spin]], index.orbitals)
            owners, largest = buckets.assign_tasks(tasks, groups, share.parts)
            sizes, task = (index.n_residues, largest * int(np.diff(residues.starts).max(initial=0))), 0
            while task < len(owners):
                task, filled, room = buckets.collect_pairs(
                    kind,
                    tasks,
                    groups,
                    residues,
                    sizes,
                    (owners, task, *share),
                    strings,
                    integrals,
                    chunk,
                    filled,
                )
                if room:
                    yield Pairs(*(array[:filled] for array in chunk))
                    chunk, filled = _allocate(max(room, CHUNK_PAIRS)), 0
        yield Pairs(*(array[:filled] for array in chunk))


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
