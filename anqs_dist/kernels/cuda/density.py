"""The sums for density matrices on a GPU."""

from typing import Any

import numpy as np

from anqs_dist.kernels.cuda.residues import ResidueIndex, ResidueKernels
from anqs_dist.kernels.density import Products, make_products
from anqs_dist.kernels.pairs import Array, Share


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
