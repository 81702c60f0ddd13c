"""The ``strings`` search on the CPU."""

from collections.abc import Iterator

import numpy as np

from anqs_dist.chemistry.integrals import Integrals
from anqs_dist.kernels.jit import compile_vector_kernel
from anqs_dist.kernels.packed import list_bits
from anqs_dist.kernels.pairs import Pairs, Share
from anqs_dist.kernels.strings import buckets
from anqs_dist.kernels.strings.index import Lists, StringIndex, index_strings
from anqs_dist.kernels.strings.tables import make_string_tables

CHUNK_PAIRS = 1 << 19


class StringsSearch:
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals) -> None:
        self.tables = make_string_tables(integrals)

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        form = self.tables.diagonal
        return form.constant + _sum_diagonal(
            determinants ^ self.tables.complement, form.linear, form.quadratic
        )

    def index(self, determinants: np.ndarray) -> StringIndex:
        return index_strings(determinants ^ self.tables.complement)

    def pairs(self, index: StringIndex, share: Share) -> Iterator[Pairs]:
        tables = self.tables
        integrals = (tables.h1, tables.eri, tables.same_spin, tables.other_spin)
        n_strings = len(index.orbitals)
        each_string = Lists(
            np.arange(n_strings + 1), np.arange(n_strings, dtype=np.int32), np.zeros(n_strings, np.int64)
        )
        stages = [(buckets.OPPOSITE_SPIN_DOUBLES, index.parents, 0, index.singles)]
        for spin in (0, 1):
            stages.append((buckets.SAME_SPIN_DOUBLES, each_string, spin, index.doubles))
            stages.append((buckets.SINGLES, each_string, spin, index.singles))

        chunk, filled = _allocate(min(CHUNK_PAIRS, index.numbers.size**2)), 0
        for kind, tasks, spin, residues in stages:
            groups, strings = index.groups[spin], (index.numbers[1 - spin], index.orbitals)
            owners, task = buckets.assign_tasks(tasks, groups, share.parts), 0
            while task < len(owners):
                work = (owners, task, *share)
                task, filled, room = buckets.collect_pairs(
                    kind, tasks, groups, residues, index.n_residues, work, strings, integrals, chunk, filled
                )
                if room:
                    yield Pairs(*(array[:filled] for array in chunk))
                    chunk, filled = _allocate(max(room, CHUNK_PAIRS)), 0
        yield Pairs(*(array[:filled] for array in chunk))


def _allocate(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size)


@compile_vector_kernel
def _sum_diagonal(particles: np.ndarray, linear: np.ndarray, quadratic: np.ndarray) -> np.ndarray:
    energies = np.empty(len(particles))
    qubits = np.empty(64 * particles.shape[1], np.uint64)
    for row in range(len(particles)):
        energy = 0.0
        for second in range(list_bits(particles, row, qubits)):
            level = linear[qubits[second]]
            for first in range(second):
                level += quadratic[qubits[second], qubits[first]]
            energy += level
        energies[row] = energy
    return energies
