"""The ``strings`` search on a GPU."""

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.cuda.buckets import ParticleIndex, ResidueBuckets
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.tables import make_string_tables


class CudaStringsSearch(ResidueBuckets):
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals, cupy: ModuleType) -> None:
        def upload(*arrays: np.ndarray) -> tuple[Array, ...]:
            return tuple(cupy.asarray(np.ascontiguousarray(array, dtype=np.float64)) for array in arrays)

        tables = make_string_tables(integrals)
        super().__init__(tables.complement, tables.reference, 2 * integrals.norb, cupy)
        form = tables.diagonal
        self._reference = cupy.asarray(tables.reference)
        self._form = (
            np.int32(self._n_qubits),
            np.float64(form.constant),
            *upload(form.linear, form.quadratic),
        )
        self._tables = (
            np.int64(integrals.norb),
            *upload(tables.h1, tables.eri, tables.same_spin, tables.other_spin),
        )

    def diagonal(self, determinants: Array) -> Array:
        """Return the float64 diagonal elements."""
        energies = self._xp.empty(len(determinants), dtype=np.float64)
        flips = self._xp.ascontiguousarray((determinants ^ self._reference).T)
        self._kernels.launch("sum_diagonal", len(determinants), flips, *self._form, energies)
        return energies

    def pairs(self, index: ParticleIndex, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Their order varies from run to run."""
        return self._collect(index, share, halved=False)

    def halve_pairs(self, index: ParticleIndex, share: Share) -> Iterator[Pairs]:
        """Yield one of each two pairs that are mirror images."""
        return self._collect(index, share, halved=True)

    def _collect(self, index: ParticleIndex, share: Share, *, halved: bool) -> Iterator[Pairs]:
        xp = self._xp
        for removed in (1, 2):
            for size, buckets in self.iterate_buckets(index, share, removed, halved=halved):
                out = [xp.empty(size, dtype=dtype) for dtype in (np.int32, np.int32, np.float64)]
                count = xp.zeros(1, dtype=np.uint64)
                self._kernels.launch("collect_pairs", size, *buckets, *self._tables, *out, count)
                found = int(count[0])
                # Copies, since a view that is kept would hold on to the whole buffer.
                yield Pairs(*(array[:found].copy() for array in out))
