"""What PySCF asks a CI solver about its vectors: density matrices, spin, and products with H."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from pyscf import lib

from anqs_dist.bits import unpack_bits
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.errors import InputError
from anqs_dist.kernels.cpu.search import StringsSearch
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.pairs import PairSearch, Share
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.orbitals.integrals import Integrals, make_integrals, split_electrons
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties.densities import DensityMatrices
from anqs_dist.properties.transitions import make_transition_rdm1, make_transition_rdm12
from anqs_dist.pyscf_plugin.ci_vector import VectorBasis, compute_signs, count_strings, read_dense

# The density matrices of fewer determinants take less time than forming a group of workers.
LEAST_SHARED = 50_000
# The part of its norm that a vector may lose in the projection on the selected determinants: only rounding.
_MOST_LOST = 1e-10


class CIMethods(lib.StreamObject):
    """The methods of PySCF's ``fci.direct_spin1``, with its signatures and conventions.

    ``fcivec`` is a vector that ``kernel`` returned, any dense one, or a bare array over the latest
    determinants, as the second-order CASSCF passes. ``link_index`` is ignored. A state average overrides
    these methods with ones that take lists, so they call one another through the class.
    """

    spin: int | None = None
    _space: VectorBasis | None = None
    _cluster: Cluster

    def make_rdm1s(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return ``(dm1a, dm1b)``, each of shape ``(norb, norb)``."""
        with self._open_densities(fcivec, norb, nelec) as densities:
            return densities.make_rdm1s()

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> np.ndarray:
        """Return dm1[p, q] = <a+_q a_p>, summed over spins."""
        return np.add(*CIMethods.make_rdm1s(self, fcivec, norb, nelec))

    def make_rdm12s(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> tuple[Any, Any]:
        """Return ``((dm1a, dm1b), (dm2aa, dm2ab, dm2bb))``."""
        with self._open_densities(fcivec, norb, nelec) as densities:
            return densities.make_rdm1s(), densities.make_rdm2s()

    def make_rdm12(
        self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return ``(dm1, dm2)``, summed over spins."""
        with self._open_densities(fcivec, norb, nelec) as densities:
            return densities.make_rdm12()

    def make_rdm2(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> np.ndarray:
        """Return dm2[p, q, r, s] = <a+_p a+_r a_s a_q>, summed over spins."""
        return CIMethods.make_rdm12(self, fcivec, norb, nelec)[1]

    def trans_rdm1(self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None) -> np.ndarray:
        """Return <bra|a+_q a_p|ket> at ``[p, q]``, summed over spins."""
        bra, ket = self._read(cibra, norb, nelec), self._read(ciket, norb, nelec)
        with self._start_workers(ket) as coordinator:
            return make_transition_rdm1(coordinator, bra, ket, norb)

    def trans_rdm12(
        self, cibra: Any, ciket: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> tuple[np.ndarray, ...]:
        """Return ``trans_rdm1``, and <bra|a+_p a+_r a_s a_q|ket> at ``[p, q, r, s]``."""
        bra, ket = self._read(cibra, norb, nelec), self._read(ciket, norb, nelec)
        with self._start_workers(ket) as coordinator:
            return make_transition_rdm12(coordinator, bra, ket, norb)

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """Return <S^2> and the multiplicity 2S + 1."""
        terms = self._read(fcivec, norb, nelec)
        s_squared = float(terms.values @ _multiply(SpinSearch(np), terms))
        return s_squared, float(np.sqrt(1 + 4 * s_squared))

    def large_ci(
        self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True
    ) -> list[tuple[Any, ...]]:
        """List the coefficients above ``tol``, or the largest, each with its spin-up and spin-down string."""
        determinants, values = self._read(fcivec, norb, nelec)
        large = np.flatnonzero(np.abs(values) > tol).tolist() or [int(np.argmax(np.abs(values)))]
        signed, rows = values[large] * compute_signs(determinants[large], norb), []
        for value, bits in zip(signed, unpack_bits(determinants[large], 2 * norb), strict=True):
            lists = [np.flatnonzero(bits[spin::2]) for spin in (0, 1)]
            strings = [bin(sum(1 << p for p in each.tolist())) for each in lists] if return_strs else lists
            rows.append((value, *strings))
        return rows

    def absorb_h1e(self, h1e: Any, eri: Any, norb: int, nelec: Any, fac: float = 1) -> Integrals:
        """Return an operator for ``contract_2e``. With ``fac=0.5`` it is the Hamiltonian."""
        integrals = make_integrals(h1e, eri, nelec)
        return replace(integrals, h1=2 * fac * integrals.h1, eri=2 * fac * integrals.eri)

    def contract_2e(
        self, eri: Integrals, fcivec: Any, norb: int, nelec: Any, link_index: Any = None
    ) -> np.ndarray:
        """Return P H P c, where H is from ``absorb_h1e`` and P projects on the selected determinants.

        So PySCF's response equations vary only the coefficients that the energy was minimised for.
        """
        if not isinstance(eri, Integrals):
            raise InputError("contract_2e takes the operator that this solver's absorb_h1e returns")
        return self._contract(StringsSearch(eri), fcivec, norb)

    def contract_ss(self, fcivec: Any, norb: int, nelec: Any) -> np.ndarray:
        """Return P S^2 P c, with P as in ``contract_2e``."""
        return self._contract(SpinSearch(np), fcivec, norb)

    def make_hdiag(self, h1e: Any, eri: Any, norb: int, nelec: Any) -> np.ndarray:
        """Return the energy of each determinant, flat, in the layout of the latest vectors."""
        if (space := self._space) is None or space.norb != norb:
            raise InputError("the determinants are not chosen yet; call kernel first")
        if not (space.is_alone or space.is_dense):
            raise InputError(
                "the gradient of one state of an average and newton() need dense CI vectors, which do not "
                "fit in memory; use state_specific_ for such a gradient, or a smaller active space"
            )
        diagonal = StringsSearch(make_integrals(h1e, eri, nelec)).diagonal(space.determinants)
        # PySCF divides by the diagonal, so the determinants that are left out get a harmless high one.
        return space.spread(diagonal, fill=diagonal.max() + 1).ravel() if space.is_dense else diagonal

    def _count_electrons(self, norb: int, nelec: Any) -> tuple[int, int]:
        """Return the electrons of each spin. The attribute ``spin`` overrules how ``nelec`` splits them."""
        if self.spin is None:
            return split_electrons(nelec, None, norb)
        more, fewer = split_electrons(int(np.sum(nelec)), abs(self.spin) + 1, norb)
        return (fewer, more) if self.spin < 0 else (more, fewer)

    @contextmanager
    def _open_densities(self, fcivec: Any, norb: int, nelec: Any) -> Iterator[DensityMatrices]:
        terms = self._read(fcivec, norb, nelec)
        with self._start_workers(terms) as coordinator:
            yield DensityMatrices.on_coordinator(coordinator, *terms, norb)

    def _start_workers(self, terms: Terms) -> AbstractContextManager[Coordinator]:
        return start_workers(self._cluster if len(terms.values) >= LEAST_SHARED else Cluster(None, "cpu", 1))

    def _contract(self, search: PairSearch, fcivec: Any, norb: int) -> np.ndarray:
        space = self._find_space(fcivec, norb)
        inside = space.read(fcivec)
        if np.linalg.norm(inside) < (1 - _MOST_LOST) * np.linalg.norm(fcivec):
            raise InputError(
                "this vector reaches beyond the selected determinants, as one turned to natural orbitals "
                "does; leave natorb off, or raise determinants to the whole active space"
            )
        product = space.signs * _multiply(search, Terms(space.determinants, inside))
        is_compact = np.size(fcivec) == len(product)
        return (product if is_compact else space.spread(product)).reshape(np.shape(fcivec))

    def _read(self, fcivec: Any, norb: int, nelec: Any) -> Terms:
        """Return a vector's determinants, and its coefficients for interleaved spins."""
        if isinstance(fcivec, list | tuple):
            if len(fcivec) != 1:
                raise InputError("this takes one CI vector, not those of several roots; pass ci[k]")
            (fcivec,) = fcivec
        own = getattr(fcivec, "space", None)
        counts = own.integrals.nelec if own else self._count_electrons(norb, nelec)
        if np.size(fcivec) == prod(count_strings(norb, counts)) and (own is None or own.is_dense):
            return read_dense(fcivec, norb, counts)
        space = self._find_space(fcivec, norb)
        return Terms(space.determinants, space.read(fcivec))

    def _find_space(self, fcivec: Any, norb: int) -> VectorBasis:
        space = getattr(fcivec, "space", None) or self._space
        if (
            not space
            or space.norb != norb
            or np.size(fcivec) not in (len(space.signs), prod(space.dense_shape))
        ):
            if getattr(self, "state", 0):  # PySCF's NEVPT2 has taken a row of the vector for a root.
                raise InputError(
                    "this is not a whole CI vector; for NEVPT2 after state_specific_(k), run a CASCI with "
                    "nroots=k + 1 in its orbitals and take NEVPT(casci, root=k)"
                )
            raise InputError(
                "this is not a CI vector that FCISolver found for this active space; call kernel"
            )
        return space


def _multiply(search: PairSearch, terms: Terms) -> np.ndarray:
    """Apply a symmetric matrix among the terms' determinants. The search gives each pair once."""
    determinants, vector = terms
    product = search.diagonal(determinants) * vector
    for rows, cols, values in search.pairs(search.index(determinants), Share()):
        product += np.bincount(rows, values * vector[cols], len(vector))
        product += np.bincount(cols, values * vector[rows], len(vector))
    return product
