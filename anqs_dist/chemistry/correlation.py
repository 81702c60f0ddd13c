"""PySCF's correlated methods in the active space: reference energies, and densities for natural orbitals."""

import logging
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from anqs_dist.chemistry.scf import NUMERICAL_FAILURES
from anqs_dist.limits import require_memory

logger = logging.getLogger(__name__)

Value = TypeVar("Value")

CHEAP_OPERATIONS = 2e9  # per CCSD iteration
_OCCUPATION_SLACK = 0.05  # occupations further than this outside [0, 2] show broken amplitudes


class Correlation:
    """MP2, CISD, CCSD and CCSD(T) within an active space. CCSD is solved at most once.

    Args:
        mean_field: The RHF or ROHF solution, with its orbitals ordered by falling occupation.
        active: The orbitals to correlate; all others are frozen.
    """

    def __init__(self, mean_field: scf.hf.SCF, active: range) -> None:
        self._mean_field = mean_field
        self._active = active
        self._frozen = [orbital for orbital in range(len(mean_field.mo_occ)) if orbital not in active] or None
        up, down = (count - active.start for count in mean_field.mol.nelec)
        n_virtual = len(active) - down
        spin_blocks = 1 if up == down else 4
        self._n_amplitudes = spin_blocks * (up * n_virtual) ** 2
        # Hartree-Fock is exact for one electron, or if the active space has only one determinant.
        self._is_exact = up + down == 1 or {up, down} <= {0, len(active)}
        self._has_triples = sum(min(count, len(active) - count) for count in (up, down)) > 2

    @property
    def is_cheap(self) -> bool:
        """Whether CCSD and CCSD(T) take seconds rather than minutes.

        A CCSD iteration is estimated at o^2 v^2 (o + v)^2 operations, for o occupied and v virtual active
        orbitals, and at four times that for an open shell.
        """
        return self._n_amplitudes * len(self._active) ** 2 <= CHEAP_OPERATIONS

    def compute_energy(self, method: str) -> float | None:
        """Return the total "cisd", "ccsd" or "ccsd_t" energy in hartree; None, with a note, if it fails."""
        if self._is_exact:
            return float(self._mean_field.e_tot)
        if method == "cisd":
            return _attempt("CISD", self._solve_cisd)
        if self._ccsd is None:
            return None
        solver, eris = self._ccsd
        triples: float | None = 0.0
        if method == "ccsd_t" and self._has_triples:
            triples = _attempt("CCSD(T)", lambda: solver.ccsd_t(eris=eris))
        return None if triples is None or not np.isfinite(triples) else float(solver.e_tot + triples)

    def compute_density(self, orbitals: str) -> tuple[str, np.ndarray | None]:
        """Return the one-particle density matrix whose eigenvectors are the natural orbitals asked for.

        A method that fails gives way to the next of "ccsd", "mp2" and "canonical". "auto" starts at MP2,
        whose orbitals train as well as CCSD's or better.

        Returns:
            The method that was used, and its spin-summed density over the active canonical orbitals, shape
            ``(norb, norb)``. The density is None for "canonical".
        """
        if orbitals == "canonical" or self._is_exact:
            return "canonical", None
        methods = ["ccsd", "mp2"] if orbitals == "ccsd" else ["mp2"]
        for method in methods:
            compute = self._compute_ccsd_density if method == "ccsd" else self._compute_mp2_density
            density = _attempt(f"The {method.upper()} density", compute)
            if density is not None:
                return method, density
            level = logging.INFO if orbitals == "auto" else logging.WARNING
            fallback = "MP2's" if method == "ccsd" else "canonical ones"
            logger.log(level, "No natural orbitals from %s here; taking %s.", method.upper(), fallback)
        return "canonical", None

    @cached_property
    def _ccsd(self) -> tuple[Any, Any] | None:
        """The converged solver and its transformed integrals."""
        return _attempt("CCSD", self._solve_ccsd)

    def _solve_ccsd(self) -> tuple[Any, Any]:
        from pyscf import cc

        require_memory(8 * 20 * self._n_amplitudes, "its amplitudes")
        solver = cc.CCSD(self._mean_field, frozen=self._frozen)
        solver.set(conv_tol=1e-8, max_cycle=100, async_io=False, incore_complete=self.is_cheap)
        eris = solver.ao2mo()
        solver.kernel(eris=eris)
        return _require_converged(solver), eris

    def _solve_cisd(self) -> float:
        from pyscf import ci

        require_memory(8 * 30 * self._n_amplitudes, "its amplitudes")
        return float(
            _require_converged(ci.CISD(self._mean_field, frozen=self._frozen).run(max_cycle=200)).e_tot
        )

    def _compute_ccsd_density(self) -> np.ndarray | None:
        if self._ccsd is None:
            return None
        solver, eris = self._ccsd
        solver.set(conv_tol_normt=1e-3).solve_lambda(eris=eris)  # approximate natural orbitals suffice
        if not solver.converged_lambda:
            raise RuntimeError("it did not converge")
        return self._restrict_density(solver.make_rdm1())

    def _compute_mp2_density(self) -> np.ndarray:
        from pyscf import mp

        require_memory(8 * 3 * self._n_amplitudes, "its amplitudes")
        mean_field = self._mean_field.to_uhf() if self._mean_field.mol.spin else self._mean_field
        return self._restrict_density(mp.MP2(mean_field, frozen=self._frozen).run().make_rdm1())

    def _restrict_density(self, density: Any) -> np.ndarray:
        """Sum over spins, keep the active block, and check that the natural occupations lie from 0 to 2.

        Those of any wave function do, by the Pauli principle, but MP2's and CCSD's densities need not.
        """
        density = np.sum(density, axis=0) if np.ndim(density) == 3 else density
        density = density[np.ix_(self._active, self._active)]
        if not np.abs(np.linalg.eigvalsh(density) - 1).max() <= 1 + _OCCUPATION_SLACK:
            raise RuntimeError("its occupations lie outside 0 to 2")
        return density


def _require_converged(solver: Any) -> Any:
    if not solver.converged or not np.isfinite(solver.e_tot):
        raise RuntimeError("it did not converge")
    return solver


def _attempt(name: str, compute: Callable[[], Value]) -> Value | None:
    """Return ``compute()``; None, with a note, if it fails numerically or lacks memory."""
    try:
        with np.errstate(all="ignore"):
            return compute()
    except (*NUMERICAL_FAILURES, MemoryError) as error:
        logger.info("%s is left out: %s.", name, error)
        return None
