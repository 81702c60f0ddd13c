"""The sums for density matrices on a GPU."""

import numpy as np

from anqs_dist.kernels.cuda.buckets import ParticleIndex, ResidueBuckets
from anqs_dist.kernels.density import Products, make_products
from anqs_dist.kernels.pairs import Array, Share


class CudaDensitySums(ResidueBuckets):
    """``DensitySums`` with one thread for each pair in a bucket, which adds its product atomically."""

    def sum_products(
        self,
        index: ParticleIndex,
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
        options = (
            np.int32(sum(spins)),
            np.int32(spectators),
            np.int64(norb),
            np.int32(coefficients.itemsize // 8),
        )
        for size, buckets in self.iterate_buckets(index, share, len(spins)):
            self._kernels.launch("add_densities", size, *buckets, *options, *reals)
        return products
