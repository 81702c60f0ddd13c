"""Restricted Hartree-Fock that does not take its first answer on trust."""

import logging

import numpy as np
from pyscf import gto, scf

from anqs_dist.errors import RunError

logger = logging.getLogger(__name__)

_GUESSES = ("minao", "huckel", "1e")
_CLEAR_GAP = 0.5  # hartree; a converged closed shell with a wider HOMO-LUMO gap is not tried again
_SAME_ENERGY = 1e-7
_MAX_DESCENTS = 3
NUMERICAL_FAILURES = (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError)


def solve_scf(mole: gto.Mole) -> scf.hf.SCF:
    """Return the lowest RHF or ROHF solution found from several guesses, followed downhill if unstable."""
    best = None
    for guess in _GUESSES:
        try:
            trial = _converge(mole, best, guess=guess)
        except NUMERICAL_FAILURES as error:
            logger.debug("The SCF from the %s guess failed: %r", guess, error)
            continue
        if best is None and _is_beyond_doubt(trial):
            return trial
        if best is None or _is_better(trial, best):
            best = trial
    if best is None:
        raise RunError("Hartree-Fock failed from every guess; check the geometry and the basis")
    best = _descend(best)
    if not best.converged:
        logger.warning(
            "Hartree-Fock did not converge. Its last orbitals are used, which changes the exact energy only "
            "if some are frozen."
        )
    return best


def _converge(
    mole: gto.Mole, earlier: scf.hf.SCF | None, *, guess: str = "minao", orbitals: np.ndarray | None = None
) -> scf.hf.SCF:
    """Run DIIS from a guess and second-order steps if it stalls, or only the latter from ``orbitals``."""
    mean_field = scf.RHF(mole).set(init_guess=guess, conv_tol=1e-10, chkfile=None)
    if earlier is not None:
        mean_field._eri = earlier._eri
    if orbitals is None or earlier is None:
        if mean_field.run().converged:
            return mean_field
        orbitals, earlier = mean_field.mo_coeff, mean_field
    second_order = mean_field.newton()
    second_order.kernel(orbitals, earlier.mo_occ)
    return second_order.undo_soscf()


def _is_beyond_doubt(mean_field: scf.hf.SCF) -> bool:
    if mean_field.mol.nelectron == 1:
        return True
    filled = mean_field.mo_occ > 0
    gap = mean_field.mo_energy[~filled].min(initial=np.inf) - mean_field.mo_energy[filled].max()
    return bool(mean_field.converged and mean_field.mol.spin == 0 and gap > _CLEAR_GAP)


def _is_better(trial: scf.hf.SCF, best: scf.hf.SCF) -> bool:
    if trial.converged != best.converged:
        return bool(trial.converged)
    return bool(trial.e_tot < best.e_tot - _SAME_ENERGY)


def _descend(best: scf.hf.SCF) -> scf.hf.SCF:
    """Follow instabilities that keep the spin and point-group symmetry."""
    for _ in range(_MAX_DESCENTS):
        try:
            orbitals, _, stable, _ = best.stability(return_status=True)
            if stable:
                break
            trial = _converge(best.mol, best, orbitals=orbitals)
        except NUMERICAL_FAILURES as error:  # as when symmetry allows no rotation at all
            logger.debug("The stability analysis failed: %r", error)
            break
        if not _is_better(trial, best):
            break
        best = trial
    return best
