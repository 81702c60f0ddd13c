"""The sums for reduced density matrices on the CPU; ``kernels/device.py`` has the method."""

import numpy as np
from numpy import uint64

from anqs_dist.kernels.compile.jit import compile_kernel
from anqs_dist.kernels.cpu.index import Ownership, Residues, StringIndex, Tasks, hash_again
from anqs_dist.kernels.cpu.search import StringIndexer
from anqs_dist.kernels.device import Products, make_products
from anqs_dist.kernels.pairs import Share


class CpuDensitySums(StringIndexer):
    """``DensitySums`` over the same tasks and buckets as the search for pairs."""

    def __init__(self, complement: np.ndarray, reference: np.ndarray, norb: int) -> None:
        super().__init__(complement, reference)
        self._norb = norb

    def sum_products(
        self,
        index: StringIndex,
        share: Share,
        coefficients: np.ndarray,
        spins: tuple[int, ...],
        *,
        spectators: bool,
    ) -> Products:
        tasks = index.opposite_spin if spins == (0, 1) else index.same_spin[1 - spins[0]]
        claim = index.claim(tasks, share)
        residues = index.find_doubles(tasks, claim) if spins in ((0, 0), (1, 1)) else index.singles
        most_residues = np.diff(residues.lists.starts).max(initial=0)
        n_entries = tasks.sizes.take(claim.tasks).max(initial=0) * most_residues
        products = make_products(self._norb, len(spins), coefficients.dtype, np, spectators=spectators)
        strings = (index.numbers, index.orbitals)
        _add_products(tasks, claim, residues, int(n_entries), strings, coefficients, *products)
        return products


@compile_kernel
def _add_products(
    tasks: Tasks,
    claim: Ownership,
    residues: Residues,
    n_entries: int,
    strings: tuple[np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    moves: np.ndarray,
    watched: np.ndarray,
) -> None:
    """Add to ``moves`` the product of each entry of a residue's vector with those before it.

    Unless ``watched`` is empty, add it there too for each particle of the determinant.
    """
    numbers, orbitals = strings
    parents, groups, lists = tasks.strings, tasks.groups, residues.lists
    norb, n_residues = len(watched), len(residues.keys)
    counts, begins = np.zeros(n_residues, np.uint32), np.empty(n_residues, np.uint32)
    buckets, codes = np.empty(n_entries, np.uint32), np.empty(n_entries, np.int64)
    emptied, values = np.empty(n_entries, np.uint32), np.empty(n_entries, coefficients.dtype)
    touched = np.empty(n_residues + 1, np.uint32)
    for turn, task in enumerate(claim.tasks):
        pattern = claim.patterns[turn]
        n_listed = n_touched = total = 0
        for item in range(parents.starts[task], parents.starts[task + 1]):
            group = parents.items[item]
            for member in range(groups.starts[group], groups.starts[group + 1]):
                string, code = groups.items[member], groups.codes[member] ^ parents.codes[item]
                for entry in range(uint64(lists.starts[string]), uint64(lists.starts[string + 1])):
                    residue = uint64(lists.items[entry])
                    if pattern and not claim.owned[pattern, hash_again(residues.keys[residue])]:
                        continue
                    buckets[n_listed], codes[n_listed] = residue, code ^ lists.codes[entry]
                    touched[n_touched] = residue
                    n_listed, n_touched = n_listed + 1, n_touched + (counts[residue] == 0)
                    counts[residue] += 1
        for residue in touched[:n_touched]:
            begins[residue], total, counts[residue] = total, total + counts[residue], 0

        for listed in range(n_listed):
            residue, code = buckets[listed], codes[listed]
            begin = uint64(begins[residue])
            end, row = begin + counts[residue], uint64((code >> 16 & 0x7FFF) * norb + (code >> 1 & 0x7FFF))
            emptied[end], values[end] = row, coefficients[code >> 32] * (1 - 2 * (code & 1))
            counts[residue] += 1
            bra = np.conj(values[end])
            for ket in range(begin, end):
                moves[row, emptied[ket]] += bra * values[ket]
            for ket in range(begin, end if watched.size else begin):
                for spin in range(2):
                    string, place = numbers[spin, code >> 32], 0
                    while orbitals[string, place] >= 0:
                        watched[row, emptied[ket], spin, orbitals[string, place]] += bra * values[ket]
                        place += 1
        for residue in touched[:n_touched]:
            counts[residue] = 0
