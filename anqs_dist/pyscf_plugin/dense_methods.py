"""What PySCF can do only with a dense CI vector: rotating it to other orbitals, and NEVPT2.

NEVPT2 first turns to natural orbitals. One root of several is dense, or is made so, and is rotated. A lone
state stays compact, so PySCF solves for it again, and then asks for what it would ask of a DMRG solver.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import fci

from anqs_dist.errors import InputError
from anqs_dist.pyscf_plugin.ci_methods import CIMethods
from anqs_dist.pyscf_plugin.ci_vector import CIVector, VectorBasis, require_dense

# PySCF's NEVPT2 holds about so many arrays of norb^6 numbers at once.
_NEVPT_ARRAYS = 6


class DenseMethods(CIMethods):
    """The names and signatures are PySCF's, and so are the routines that do the work."""

    def transform_ci_for_orbital_rotation(
        self, fcivec: Any, norb: int, nelec: Any, u: np.ndarray
    ) -> CIVector | None:
        """Return the same state over the orbitals ``mo @ u``, dense. For a lone state return None.

        A rotation spreads a state over all determinants. On None, PySCF calls ``kernel`` instead.
        """
        space = getattr(fcivec, "space", None)
        if space is not None and space.is_alone:
            return None
        dense = np.asarray(fcivec) if space is None else fcivec.to_dense()
        counts = self._count_electrons(norb, nelec) if space is None else space.integrals.nelec
        return fci.addons.transform_ci(dense, counts, u).view(CIVector)

    @property
    def nevpt_intermediate(self) -> Callable[..., np.ndarray] | None:
        """The function that gives NEVPT2 its intermediates; None where it has a dense vector of its own."""
        return self._make_intermediate if self._space and self._space.is_alone else None

    def _make_dm123(self, fcivec: Any, norb: int, nelec: Any, link_index: Any = None) -> Any:
        """Return <E_pq>, <E_pq E_rs> and <E_pq E_rs E_tu>, with E_pq = a+_p a_q summed over spins."""
        counts = _get_space(fcivec).integrals.nelec
        require_dense(
            norb, counts, "NEVPT2, which needs the dense CI vector,", beside=_NEVPT_ARRAYS * norb**6
        )
        dense = fcivec.to_dense()
        return fci.rdm.make_dm123("FCI3pdm_kern_sf", dense, dense, norb, counts)

    def _make_intermediate(self, name: str, norb: int, nelec: Any, fcivec: Any) -> np.ndarray:
        """Return ``A16`` or ``A22``, shape ``(norb,) * 6``: the terms with the four-particle density."""
        from pyscf.mrpt import nevpt2

        integrals = _get_space(fcivec).integrals
        densities = dict(zip("123", self._make_dm123(fcivec, norb, nelec), strict=True))
        make = {"A16": nevpt2.make_a16, "A22": nevpt2.make_a22}[name]
        physicists = integrals.eri.transpose(0, 2, 1, 3)
        return make(integrals.h1, physicists, densities, fcivec.to_dense(), norb, integrals.nelec)


def _get_space(fcivec: Any) -> VectorBasis:
    if (space := getattr(fcivec, "space", None)) is None:
        raise InputError("NEVPT2 needs the CI vector that FCISolver found; run the CASCI or CASSCF first")
    return space
