"""What PySCF asks a CI solver about a vector that it has found."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lib

from anqs_dist.bits import unpack_bits
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch import Cluster
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals
from anqs_dist.kernels.cpu.search import StringsSearch
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import PairSearch, Share
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.properties.transitions import make_transition_rdm12
from anqs_dist.pyscf_plugin.ci_vector import CISpace

# The density matrices of fewer determinants take less time than forming a group of workers.
LEAST_SHARED = 50_000


class CIMethods(lib.StreamObject):
    """The signatures are PySCF's. Large density matrices run on the workers, and the rest in this process.

    The second-order CASSCF passes trial vectors as bare arrays. Those belong to the latest space.
    """

    _space: CISpace | None = None
    _cluster: Cluster

    def make_rdm1s(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return ``(dm1a, dm1b)``."""
        with self._open_densities(fcivec, norb) as densities:
            return densities.make_rdm1s()

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> np.ndarray:
        """Return the one-particle density matrix, summed over spins."""
        return np.add(*CIMethods.make_rdm1s(self, fcivec, norb, nelec))

    def make_rdm12s(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> tuple[Any, Any]:
        """Return ``((dm1a, dm1b), (dm2aa, dm2ab, dm2bb))``."""
        with self._open_densities(fcivec, norb) as densities:
            return densities.make_rdm1s(), densities.make_rdm2s()

    def make_rdm12(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return ``(dm1, dm2)``, summed over spins."""
        with self._open_densities(fcivec, norb) as densities:
            return densities.make_rdm12()

    def make_rdm2(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> np.ndarray:
        """Return the two-particle density matrix, summed over spins."""
        return CIMethods.make_rdm12(self, fcivec, norb, nelec)[1]

    def trans_rdm12(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return the transition density matrices between two vectors."""
        (space, bra), (other, ket) = self._read(cibra, norb, bare=True), self._read(ciket, norb, bare=True)
        with self._start_workers(space) as coordinator:
            states = Terms(space.determinants, bra), Terms(other.determinants, ket)
            return make_transition_rdm12(coordinator, *states, norb)

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """Return S^2 and the multiplicity 2S + 1."""
        space, vector = self._read(fcivec, norb)
        s_squared = float(vector @ _multiply(SpinSearch(np), space, vector))
        return s_squared, float(np.sqrt(1 + 4 * s_squared))

    def large_ci(
        self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple[Any, ...]]:
        """List the coefficients above ``tol``, or the largest, each with its spin-up and spin-down string."""
        space, vector = self._read(fcivec, norb)
        large = np.flatnonzero(np.abs(vector) > tol).tolist() or [int(np.argmax(np.abs(vector)))]
        rows = []
        for place, bits in zip(large, unpack_bits(space.determinants[large], 2 * norb), strict=True):
            lists = [np.flatnonzero(bits[spin::2]) for spin in (0, 1)]
            strings = [bin(sum(1 << p for p in each.tolist())) for each in lists] if return_strs else lists
            rows.append((vector[place] * space.signs[place], *strings))
        return rows

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Integrals:
        """Return an operator for ``contract_2e``. With ``fac=0.5`` it is the Hamiltonian."""
        integrals = make_integrals(h1e, eri, nelec)
        return replace(integrals, h1=2 * fac * integrals.h1, eri=2 * fac * integrals.eri)

    def contract_2e(
        self, eri: Integrals, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> np.ndarray:
        """Apply what ``absorb_h1e`` returned, among the vector's own determinants."""
        if not isinstance(eri, Integrals):
            raise InputError("contract_2e takes the operator that this solver's absorb_h1e returns")
        space, vector = self._read(fcivec, norb, bare=True)
        return space.signs * _multiply(StringsSearch(eri), space, vector)

    def contract_ss(self, fcivec: Any, norb: int, nelec: Any) -> np.ndarray:
        """Apply S^2 among the vector's own determinants."""
        space, vector = self._read(fcivec, norb, bare=True)
        return space.signs * _multiply(SpinSearch(np), space, vector)

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any) -> np.ndarray:
        """Return the energy of each determinant of the space that was solved last."""
        if self._space is None or self._space.norb != norb:
            raise InputError("the determinants are not chosen yet; call kernel first")
        return StringsSearch(make_integrals(h1e, eri, nelec)).diagonal(self._space.determinants)

    @contextmanager
    def _open_densities(self, fcivec: Any, norb: int) -> Iterator[DensityMatrices]:
        space, vector = self._read(fcivec, norb)
        with self._start_workers(space) as coordinator:
            yield DensityMatrices(coordinator, space.determinants, vector, norb)

    def _start_workers(self, space: CISpace) -> AbstractContextManager[Coordinator]:
        return start_workers(
            self._cluster if len(space.determinants) >= LEAST_SHARED else Cluster(None, "cpu", 1)
        )

    def _read(self, fcivec: Any, norb: int, *, bare: bool = False) -> tuple[CISpace, np.ndarray]:
        """Return a vector's space, and its coefficients in the signs of interleaved spins."""
        if isinstance(fcivec, list) and len(fcivec) == 1:
            (fcivec,) = fcivec
        space = getattr(fcivec, "space", None) or (self._space if bare else None)
        if space is None or space.norb != norb or np.size(fcivec) != len(space.signs):
            raise InputError(
                "this is not a CI vector that FCISolver found for this active space; call kernel"
            )
        return space, np.asarray(fcivec).ravel() * space.signs


def _multiply(search: PairSearch, space: CISpace, vector: np.ndarray) -> np.ndarray:
    product = search.diagonal(space.determinants) * vector
    for rows, cols, values in search.pairs(search.index(space.determinants), Share()):
        product += np.bincount(rows, values * vector[cols], len(vector))
        product += np.bincount(cols, values * vector[rows], len(vector))
    return product
