"""The ``strings`` search on a GPU."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.cuda.residues import ResidueIndex, ResidueKernels
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.tables import make_string_tables


class CudaStringsSearch(ResidueKernels):
    """A ``PairSearch`` by the Slater-Condon rules, linear in the determinants and their coupled pairs."""

    def __init__(self, integrals: Integrals, cupy: ModuleType) -> None:
        def upload(*arrays: np.ndarray) -> tuple[Array, ...]:
            return tuple(cupy.asarray(np.ascontiguousarray(array, dtype=np.float64)) for array in arrays)

        tables = make_string_tables(integrals)
        super().__init__(tables.complement, tables.reference, 2 * integrals.norb, cupy)
        form = tables.diagonal
        self._reference = cupy.asarray(tables.reference)
        self._form = (
            self._n_qubits,
            np.float64(form.constant),
            *upload(form.linear, form.quadratic),
        )
        self._tables = (
            integrals.norb,
            *upload(tables.h1, tables.eri, tables.same_spin, tables.other_spin),
        )

    def diagonal(self, determinants: Array) -> Array:
        """Return the float64 diagonal elements."""
        energies = self._xp.empty(len(determinants), dtype=np.float64)
        batch = self._xp.ascontiguousarray(determinants)
        self._kernels.launch("sum_diagonal", len(batch), batch, self._reference, *self._form, energies)
        return energies

    def pairs(self, index: ResidueIndex, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Their order varies from run to run."""
        return self._collect(index, share, halved=False)

    def halve_pairs(self, index: ResidueIndex, share: Share) -> Iterator[Pairs]:
        """Yield one of each two pairs that are mirror images."""
        return self._collect(index, share, halved=True)

    def _collect(self, index: ResidueIndex, share: Share, *, halved: bool) -> Iterator[Pairs]:
        buckets, emit, claim = self._prepare(index, share, range(1, 3), halved=halved)

        def find(n_threads: int, arguments: tuple[Any, ...]) -> None:
            self._kernels.launch("collect_pairs", n_threads, *arguments, *claim, *self._tables)

        return buckets.collect(len(index.determinants), index.row_bits, emit, find)
