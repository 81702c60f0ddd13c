"""A Hartree-Fock solution, with its orbitals divided into frozen, active and dropped ones."""

import logging
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np
from pyscf import gto, lib, scf
from pyscf.data.elements import chemcore

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.orbitals import standardize_orbitals
from anqs_dist.chemistry.scf import solve_scf
from anqs_dist.chemistry.space import choose_active_orbitals

logger = logging.getLogger(__name__)

_REPRODUCIBLE_ORBITALS = 64


@dataclass(frozen=True, eq=False)
class Solution:
    """Canonical orbitals: doubly occupied, singly occupied and then empty ones.

    Attributes:
        coefficients: The orbitals as columns, shape ``(functions, orbitals)``.
        occupations: 2, 1 or 0 for each.
        energies: The energy of each.
        energy: The total energy.
        active: The correlated orbitals. Those before are frozen, and those after are dropped.
        eri: The two-electron integrals over the basis functions, if PySCF has kept them.
    """

    mole: gto.Mole
    coefficients: np.ndarray
    occupations: np.ndarray
    energies: np.ndarray
    energy: float
    converged: bool
    active: range
    eri: np.ndarray | None = None

    def make_mean_field(self) -> scf.hf.SCF:
        """Return it as PySCF's correlated methods take it."""
        mean_field = scf.RHF(self.mole).set(chkfile=None, e_tot=self.energy, converged=self.converged)
        mean_field._eri = self.eri
        return mean_field.set(mo_coeff=self.coefficients, mo_occ=self.occupations, mo_energy=self.energies)


def limit_threads(mole: gto.Mole) -> AbstractContextManager[object]:
    """Keep small molecules on one thread: on more, PySCF's last digits vary, and training amplifies them."""
    return lib.with_omp_threads(1 if mole.nao <= _REPRODUCIBLE_ORBITALS else None)


def choose_active(mole: gto.Mole, options: MoleculeOptions, norb: int | None = None) -> range:
    """Return the active orbitals among ``norb``, which is less than the basis if that is nearly dependent."""
    core = chemcore(mole) if options.frozen_core is True else None
    return choose_active_orbitals(options, mole.nelec, norb or mole.nao, chemical_core=core)


def solve_orbitals(mole: gto.Mole, options: MoleculeOptions) -> Solution:
    """Find the lowest solution, and take the active orbitals from around its Fermi level."""
    mean_field = solve_scf(mole)
    return sort_solution(mean_field, choose_active(mole, options, len(mean_field.mo_occ)))


def sort_solution(mean_field: scf.hf.SCF, active: range) -> Solution:
    """Order a mean field's orbitals by occupation and then by energy."""
    mole, energies = mean_field.mol, np.asarray(mean_field.mo_energy)
    irreps = np.asarray(scf.hf_symm.get_orbsym(mole, mean_field.mo_coeff))
    keys = energies - (np.ptp(energies) + 1) * mean_field.mo_occ
    coefficients, order = standardize_orbitals(mean_field.mo_coeff, keys, irreps, tolerance=1e-8)
    outcome = float(mean_field.e_tot), bool(mean_field.converged)
    return Solution(
        mole, coefficients, mean_field.mo_occ[order], energies[order], *outcome, active, mean_field._eri
    )


def warn_if_shell_is_split(solution: Solution) -> None:
    """Warn of an active space that holds only some of a set of degenerate orbitals."""
    energies, active = solution.energies, solution.active
    for other in (*range(active.start), *range(active.stop, len(energies))):
        nearest = min(active, key=lambda orbital: abs(energies[orbital] - energies[other]))
        if abs(energies[nearest] - energies[other]) < 1e-6:
            pair = sorted((other + 1, nearest + 1))
            logger.warning("The active space separates the degenerate orbitals %d and %d.", *pair)
            return


def orthogonalize(mole: gto.Mole, coefficients: np.ndarray, *, inverse: bool = False) -> np.ndarray:
    """Express orbitals in Löwdin's orthogonal functions, which move with the atoms; or undo that."""
    values, vectors = np.linalg.eigh(mole.intor_symmetric("int1e_ovlp"))
    roots = 1 / np.sqrt(values.clip(1e-10)) if inverse else np.sqrt(values.clip(0))
    return (vectors * roots) @ vectors.T @ coefficients
