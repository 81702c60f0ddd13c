"""The paper's MatrixElement, which its three searches share. `PauliTable` gives the formula."""

import numpy as np

from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch
from anqs_dist.kernels.rows import sum_by_position

# A sum this much smaller than its terms is a zero that rounding has spoilt.
CANCELLED = 4 * float(np.finfo(np.float64).eps)


class MatrixElement(PairSearch):
    """A Pauli table on a device, and its matrix elements.

    Attributes:
        xp: The array module.
        choose_chunk: Returns how many terms or candidates the device should handle at a time.
        flips: The table's non-zero XY masks, shape ``(flips, words)``. Methods name one by its position.
    """

    def __init__(self, table: PauliTable, device: Device) -> None:
        self.xp = xp = device.xp
        self.choose_chunk = device.choose_chunk
        off_diagonal = np.count_nonzero(table.xy, axis=1) > 0
        groups = table.groups
        norms = np.bincount(groups, np.abs(table.coefficients), minlength=len(off_diagonal))
        self.flips = xp.asarray(table.xy[off_diagonal])
        self._starts = xp.asarray(table.offsets[:-1][off_diagonal])
        self._sizes = xp.asarray(np.diff(table.offsets)[off_diagonal])
        self._noise = xp.asarray(CANCELLED * norms[off_diagonal])
        self._yz = xp.asarray(np.ascontiguousarray(table.yz.T))
        self._coefficients = xp.asarray(table.coefficients)
        is_diagonal = ~off_diagonal[groups]
        self._diagonal_yz = xp.asarray(np.ascontiguousarray(table.yz[is_diagonal].T))
        self._diagonal_coefficients = xp.asarray(np.ascontiguousarray(table.coefficients[is_diagonal].real))

    def diagonal(self, determinants: Array) -> Array:
        """Return <x|H|x> = sum_l c_l (-1)^|x AND YZ_l|, over the terms that flip nothing, in float64."""
        xp = self.xp
        coefficients = self._diagonal_coefficients
        values = xp.empty(len(determinants), dtype=np.float64)
        height = max(1, self.choose_chunk() // max(1, len(coefficients)))
        for top in range(0, len(determinants), height):
            block = determinants[top : top + height]
            overlap = xp.zeros((len(block), len(coefficients)), dtype=np.uint64)
            for word, yz in enumerate(self._diagonal_yz):
                overlap ^= block[:, word, None] & yz
            values[top : top + height] = self._compute_signs(overlap) @ coefficients
        return values

    def evaluate(self, determinants: Array, flips: Array) -> Array:
        """Return <x|H|x XOR flip> for each determinant x and the flip listed with it."""
        xp = self.xp
        values = xp.empty(len(flips), dtype=self._coefficients.dtype)
        ends = xp.cumsum(self._sizes[flips])
        chunk = self.choose_chunk()
        start = 0
        while start < len(flips):
            limit = ends[start : start + 1] + chunk
            stop = int(xp.searchsorted(ends, limit)[0])
            values[start:stop] = self._sum_terms(determinants[start:stop], flips[start:stop])
            start = stop
        values[xp.abs(values) <= self._noise[flips]] = 0
        return values.conj()

    def make_pairs(self, determinants: Array, rows: Array, cols: Array, flips: Array) -> Pairs:
        """Evaluate those of the candidate pairs that have ``row < col``, and keep the non-zero ones.

        Args:
            determinants: The batch, shape ``(n, words)``.
            rows: The position in it of each pair's bra, shape ``(pairs,)``.
            cols: That of its ket.
            flips: The position of their XOR in ``self.flips``.
        """
        upper = self.xp.flatnonzero(rows < cols)
        values = self.evaluate(determinants[rows[upper]], flips[upper])
        present = values != 0
        kept = upper[present]
        return Pairs(rows[kept].astype(np.int32), cols[kept].astype(np.int32), values[present])

    def _sum_terms(self, determinants: Array, flips: Array) -> Array:
        """Return <x XOR flip|H|x>: list each element's terms, sign them, and add them up."""
        xp = self.xp
        sizes = self._sizes[flips]
        owners = xp.repeat(xp.arange(len(flips)), sizes)
        terms = xp.arange(len(owners)) + (self._starts[flips] + sizes - xp.cumsum(sizes)).take(owners)
        overlap = xp.zeros(len(owners), dtype=np.uint64)
        for word, yz in enumerate(self._yz):
            overlap ^= determinants[:, word].take(owners) & yz.take(terms)
        signed = self._coefficients.take(terms) * self._compute_signs(overlap)
        return sum_by_position(signed, owners, len(flips), xp)

    def _compute_signs(self, overlap: Array) -> Array:
        return (1 - 2 * (self.xp.bitwise_count(overlap) & 1).view(np.int8)).astype(np.float64)
