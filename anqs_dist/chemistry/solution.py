"""A Hartree-Fock solution, with its orbitals divided into frozen core, active and frozen virtual ones."""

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

_REPRODUCIBLE_ORBITALS = 64  # basis functions


@dataclass(frozen=True, eq=False)
class Solution:
    """An RHF or ROHF solution, with its canonical orbitals ordered doubly occupied, singly occupied, virtual.

    Attributes:
        mole: The molecule, with ``nao`` basis functions.
        coefficients: The orbitals as columns, shape ``(nao, nmo)``.
        occupations: 2, 1 or 0 for each orbital, shape ``(nmo,)``.
        energies: The orbital energies in hartree, shape ``(nmo,)``.
        energy: The total energy in hartree.
        converged: Whether the SCF converged.
        active: The correlated orbitals. Those before stay doubly occupied, and those after stay empty.
        eri: The two-electron integrals over the basis functions, in PySCF's packed form, if it has kept them.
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
        """Return the solution as the SCF object that PySCF's correlated methods take."""
        mean_field = scf.RHF(self.mole).set(chkfile=None, e_tot=self.energy, converged=self.converged)
        mean_field._eri = self.eri
        return mean_field.set(mo_coeff=self.coefficients, mo_occ=self.occupations, mo_energy=self.energies)


def limit_threads(mole: gto.Mole) -> AbstractContextManager[object]:
    """Keep small molecules on one thread: on more, PySCF's last digits vary, and training amplifies them."""
    return lib.with_omp_threads(1 if mole.nao <= _REPRODUCIBLE_ORBITALS else None)


def choose_active(mole: gto.Mole, options: MoleculeOptions, norb: int | None = None) -> range:
    """Return the indices of a molecule's active orbitals.

    Args:
        mole: The molecule, which gives the electrons and the atoms' cores.
        options: Their ``frozen_core`` and ``active_space`` apply.
        norb: The number of molecular orbitals; by default that of the basis functions. It is smaller if the
            basis is nearly linearly dependent.
    """
    core = chemcore(mole) if options.frozen_core is True else None
    return choose_active_orbitals(options, mole.nelec, norb or mole.nao, chemical_core=core)


def solve_orbitals(mole: gto.Mole, options: MoleculeOptions) -> Solution:
    """Find the lowest solution, and take the active orbitals from around its Fermi level."""
    mean_field = solve_scf(mole)
    return sort_solution(mean_field, choose_active(mole, options, len(mean_field.mo_occ)))


def sort_solution(mean_field: scf.hf.SCF, active: range) -> Solution:
    """Return an SCF's solution, with the orbitals ordered by falling occupation and then rising energy."""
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
    """Express orbitals in Löwdin's symmetrically orthogonalised basis: C' = S^(1/2) C.

    S is the overlap matrix, so C^T S C = 1 becomes C'^T C' = 1. The orthogonalised functions move with their
    atoms, so orbitals at two geometries can be compared by C'_1^T C'_2.

    Args:
        mole: The molecule, which gives S.
        coefficients: The orbitals as columns, shape ``(nao, n)``.
        inverse: Whether to transform back, by C = S^(-1/2) C'.
    """
    values, vectors = np.linalg.eigh(mole.intor_symmetric("int1e_ovlp"))
    roots = 1 / np.sqrt(values.clip(1e-10)) if inverse else np.sqrt(values.clip(0))
    return (vectors * roots) @ vectors.T @ coefficients
