r"""One- and two-particle density matrices of a state on a list of determinants.

Taking particles out of the state leaves, for each residue, a short vector over the emptied orbitals.
A density matrix is the sum of the outer products of these vectors, which costs as much as finding the coupled
pairs. The index leaves out residues that only one string has, so the elements of the two-particle matrix that
move fewer than two particles are summed apart, as :math:`\langle a^\dagger_p a_q n_k \rangle`.
"""

import numpy as np
from numpy import uint64

from anqs_dist.bits import pack_integers, unpack_bits
from anqs_dist.kernels.cpu.index import Lists, Residues, StringIndex
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.limits import require_memory

_CHUNK = 1 << 14


class DensityMatrices:
    r"""PySCF's density matrices of normalised real or complex coefficients.

    The determinants, shape ``(n, words)``, are distinct and all have the same electrons of each spin.
    ``dm1[p, q]`` is :math:`\langle a^\dagger_q a_p \rangle`, and ``dm2[p, q, r, s]`` is
    :math:`\langle a^\dagger_p a^\dagger_r a_s a_q \rangle`.
    """

    def __init__(self, determinants: np.ndarray, coefficients: np.ndarray, norb: int) -> None:
        self._determinants, self._norb = determinants, norb
        self._coefficients = np.array(coefficients, np.result_type(coefficients, np.float64))
        # In a space more than half filled the holes are fewer. Their matrices hold the same elements.
        self._are_holes = int(np.bitwise_count(determinants[0]).sum()) > norb
        self._index = StringIndex(determinants ^ pack_integers([self._are_holes * (4**norb - 1)], 2 * norb))

    def make_rdm1s(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-particle matrices of spin up and of spin down."""
        occupations = self._sum_occupations(pairs=False)[0]
        up, down = (
            self._sum_singles(spin, spectators=False)[0].T + np.diag(occupations[spin::2]) for spin in (0, 1)
        )
        return up, down

    def make_rdm2s(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the two-particle matrices up-up, up-down (p and q are up) and down-down."""
        norb, index = self._norb, self._index
        require_memory(
            5 * self._coefficients.itemsize * norb**4, f"the two-particle density matrices of {norb} orbitals"
        )
        k, joint = np.arange(norb), self._sum_occupations(pairs=True).reshape(norb, 2, norb, 2)
        same, other = [], []
        for spin in (0, 1):
            watched = self._sum_singles(spin, spectators=True)[1]
            watched[k, k] = joint[:, spin].transpose(0, 2, 1)
            own = watched[:, :, spin]
            own[k, :, k] = own[:, k, k] = 0
            dm2 = self._sum_doubles(self._index.each_string, 1 - spin, index.doubles)
            dm2 = dm2 - dm2.transpose(2, 1, 0, 3)
            dm2 = np.subtract(dm2, dm2.transpose(0, 3, 2, 1), order="C")
            dm2[:, :, k, k], dm2[k, k] = own, own.transpose(2, 0, 1)
            dm2[:, k, k], dm2[k, :, :, k] = -own.transpose(0, 2, 1), -own.T
            same.append(dm2)
            other.append(watched[:, :, 1 - spin])
        mixed = np.ascontiguousarray(self._sum_doubles(index.parents, 0, index.singles))
        mixed[:, :, k, k], mixed[k, k] = other[0], other[1].transpose(2, 0, 1)
        return same[0], mixed, same[1]

    def make_rdm12(self) -> tuple[np.ndarray, np.ndarray]:
        """Return both matrices, summed over spins."""
        dm2, mixed, down = self.make_rdm2s()
        for block in (mixed, mixed.transpose(2, 3, 0, 1), down):
            dm2 += block
        return np.add(*self.make_rdm1s()), dm2

    def _sum_occupations(self, *, pairs: bool) -> np.ndarray:
        """Return the mean of n_k, as one row, or else of n_j n_k, over qubits."""
        weights, total = np.abs(self._coefficients) ** 2, np.zeros(())
        for start in range(0, len(weights), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            bits = unpack_bits(self._determinants[chunk], 2 * self._norb).astype(np.float64)
            total = total + (bits.T * weights[chunk] if pairs else weights[None, chunk]) @ bits
        return total

    def _sum_singles(self, spin: int, *, spectators: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean of a+_p a_q for p != q, and that of a+_p a_q n_k at ``[p, q, spin of k, k]``."""
        norb = self._norb
        watched = np.zeros((norb, norb, 2, norb * spectators), self._coefficients.dtype)
        hops = self._sum_products(self._index.each_string, 1 - spin, self._index.singles, norb, watched)
        watched = watched + watched.transpose(1, 0, 2, 3).conj()
        if self._are_holes:
            return -hops.conj(), (watched - hops[:, :, None, None]).conj()
        return hops, watched

    def _sum_doubles(self, tasks: Lists, spin: int, residues: Residues) -> np.ndarray:
        """Return, in chemists' order, a matrix that is right wherever two particles move."""
        norb, nobody = self._norb, np.zeros((0, 0, 0, 0), self._coefficients.dtype)
        matrix = self._sum_products(tasks, spin, residues, norb**2, nobody)
        return (matrix.T if self._are_holes else matrix).reshape((norb,) * 4).transpose(0, 2, 1, 3)

    def _sum_products(
        self, tasks: Lists, spin: int, residues: Residues, size: int, watched: np.ndarray
    ) -> np.ndarray:
        index, half = self._index, np.zeros((size, size), self._coefficients.dtype)
        groups = index.groups[spin]
        members = np.append(0, np.cumsum(np.diff(groups.starts)[tasks.items]))[tasks.starts]
        n_entries = int(np.diff(members).max(initial=0) * np.diff(residues.lists.starts).max(initial=0))
        sizes, strings = (self._norb, residues.n_distinct, n_entries), (index.numbers, index.orbitals)
        _add_products(tasks, groups, residues.lists, sizes, strings, self._coefficients, half, watched)
        return np.add(half, half.T.conj(), order="C")


@compile_kernel
def _add_products(
    tasks: Lists,
    groups: Lists,
    residues: Lists,
    sizes: tuple[int, int, int],
    strings: tuple[np.ndarray, np.ndarray],
    coefficients: np.ndarray,
    half: np.ndarray,
    watched: np.ndarray,
) -> None:
    """Add to ``half`` the product of each entry of a residue's vector with those before it.

    Unless ``watched`` is empty, add it there too for each particle of the determinant.
    """
    (norb, n_residues, n_entries), (numbers, orbitals) = sizes, strings
    counts, begins = np.zeros(n_residues, np.uint32), np.empty(n_residues, np.uint32)
    buckets, codes = np.empty(n_entries, np.uint32), np.empty(n_entries, np.int64)
    emptied, values = np.empty(n_entries, np.uint32), np.empty(n_entries, coefficients.dtype)
    touched = np.empty(n_residues + 1, np.uint32)
    for task in range(len(tasks.starts) - 1):
        n_listed = n_touched = total = 0
        for item in range(tasks.starts[task], tasks.starts[task + 1]):
            group = tasks.items[item]
            for member in range(groups.starts[group], groups.starts[group + 1]):
                string, code = groups.items[member], groups.codes[member] ^ tasks.codes[item]
                for entry in range(uint64(residues.starts[string]), uint64(residues.starts[string + 1])):
                    residue = uint64(residues.items[entry])
                    buckets[n_listed], codes[n_listed] = residue, code ^ residues.codes[entry]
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
                half[row, emptied[ket]] += bra * values[ket]
            for ket in range(begin, end if watched.size else begin):
                for spin in range(2):
                    string, place = numbers[spin, code >> 32], 0
                    while orbitals[string, place] >= 0:
                        watched[row, emptied[ket], spin, orbitals[string, place]] += bra * values[ket]
                        place += 1
        for residue in touched[:n_touched]:
            counts[residue] = 0
