"""Restricted Hartree-Fock (RHF or ROHF), with a search for the lowest solution.

An SCF may converge on a saddle point or a local minimum. So several initial guesses are tried, instabilities
are followed downhill and, for metals, other occupations of the d and f shells are tried.
"""

import logging

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.occupations import fill_like_atoms, has_open_d_shell, list_swaps
from anqs_dist.errors import RunError

logger = logging.getLogger(__name__)

_GUESSES = ("minao", "huckel", "1e")
_CLEAR_GAP = 0.5  # hartree; a converged closed shell with a wider HOMO-LUMO gap is accepted at once
_SAME_ENERGY = 1e-7  # hartree
_MAX_DESCENTS = 3
_MAX_REFILLS = 6
# One round tries this many occupations divided by nao^2: all of them up to about 100 basis functions.
_REFILL_EFFORT = 250_000
NUMERICAL_FAILURES = (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError)


def solve_scf(mole: gto.Mole) -> scf.hf.SCF:
    """Return the lowest RHF or ROHF solution found, which need not be the global minimum.

    If none converges, an unconverged one is returned with a warning.

    Raises:
        RunError: If the SCF fails from every initial guess.
    """
    best = None
    for guess in _GUESSES:
        try:
            trial = _converge(mole, best, guess=guess)
        except NUMERICAL_FAILURES as error:
            logger.debug("The SCF from the %s guess failed: %r", guess, error)
            continue
        if best is None and _is_beyond_doubt(trial) and not has_open_d_shell(mole):
            return trial
        if best is None or _is_better(trial, best):
            best = trial
    if best is None:
        raise RunError("Hartree-Fock failed from every guess; check the geometry and the basis")
    best = _descend(best)
    if has_open_d_shell(mole):
        atomic = _restart(best, *fill_like_atoms(best))
        is_other = atomic.converged and abs(atomic.e_tot - best.e_tot) > 10 * _SAME_ENERGY
        best = _refill(best)
        if is_other and _is_better(trial := _refill(_descend(atomic)), best):
            best = trial
    if not best.converged:
        logger.warning(
            "Hartree-Fock did not converge. Its last orbitals are used, which changes the exact energy only "
            "if some are frozen."
        )
    return best


def estimate_scf_energy(mole: gto.Mole) -> float:
    """Return the energy, in hartree, of a short SCF from PySCF's default guess; infinity if it fails."""
    try:
        return float(scf.RHF(mole).run(conv_tol=1e-6, max_cycle=25, chkfile=None).e_tot)
    except NUMERICAL_FAILURES:
        return np.inf


def converge_near(
    mean_field: scf.hf.SCF, orbitals: np.ndarray, occupations: np.ndarray, *, rough: bool = False
) -> scf.hf.SCF:
    """Converge on the SCF solution nearest to a reference determinant, whether or not it is the lowest.

    In place of the aufbau rule, each cycle occupies the orbitals p with the largest projection

        w_p = sum_i <i|p>^2

    on the reference's occupied orbitals i. The reference stays fixed, so the iterations cannot drift from it
    step by step. This is the initial maximum overlap method of Barca, Gilbert and Gill, J. Chem. Theory
    Comput. 14, 1501 (2018). The spin-down orbitals are chosen among the spin-up ones, as ROHF requires.

    Args:
        mean_field: A new RHF or ROHF object, which is modified.
        orbitals: The reference's orbitals as columns, shape ``(nao, nmo)``.
        occupations: 2, 1 or 0 for each of them, shape ``(nmo,)``.
        rough: Whether to converge to 1e-5 hartree in place of 1e-10, and turn to second-order steps sooner.

    Returns:
        The solution, after second-order steps if DIIS stalls. It may still be unconverged.
    """
    projectors = [orbitals[:, occupations > count].T @ mean_field.get_ovlp() for count in (0, 1)]

    def fill(mo_energy: np.ndarray, mo_coeff: np.ndarray) -> np.ndarray:
        filled, among = np.zeros(len(mo_energy)), np.arange(len(mo_energy))
        for projector in projectors:
            weights = ((projector @ mo_coeff[:, among]) ** 2).sum(axis=0)
            among = among[np.argsort(-weights, kind="stable")[: len(projector)]]
            filled[among] += 1
        return filled

    mean_field.set(conv_tol=1e-5 if rough else 1e-10, max_cycle=8 if rough else 50, chkfile=None)
    mean_field.get_occ = fill
    mean_field.kernel(mean_field.make_rdm1(orbitals, occupations))
    del mean_field.get_occ
    if mean_field.converged:
        return mean_field
    second_order = mean_field.newton()
    second_order.kernel(mean_field.mo_coeff, mean_field.mo_occ)
    return second_order.undo_soscf()


def _restart(
    earlier: scf.hf.SCF, orbitals: np.ndarray, occupations: np.ndarray, *, rough: bool = False
) -> scf.hf.SCF:
    """Converge near other occupations, reusing the integrals; return ``earlier`` if that fails."""
    mean_field = scf.RHF(earlier.mol)
    mean_field._eri = earlier._eri
    try:
        return converge_near(mean_field, orbitals, occupations, rough=rough)
    except NUMERICAL_FAILURES as error:
        logger.debug("The SCF of another filling failed: %r", error)
        return earlier


def _refill(best: scf.hf.SCF) -> scf.hf.SCF:
    """Move electrons into, out of and within the d and f shells for as long as that lowers the energy."""
    for _ in range(_MAX_REFILLS):
        swaps = list_swaps(best)[: max(4, _REFILL_EFFORT // best.mol.nao**2)]
        trials = (_restart(best, best.mo_coeff, occupations, rough=True) for occupations in swaps)
        lowest = min(trials, key=lambda trial: trial.e_tot, default=best)
        if lowest.e_tot > best.e_tot - 10 * _SAME_ENERGY:
            break
        if not _is_better(trial := _descend(_restart(best, lowest.mo_coeff, lowest.mo_occ)), best):
            break
        best = trial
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
    """Tell whether there is one electron, or a converged closed shell with a wide HOMO-LUMO gap."""
    if mean_field.mol.nelectron == 1:
        return True
    filled = mean_field.mo_occ > 0
    gap = mean_field.mo_energy[~filled].min(initial=np.inf) - mean_field.mo_energy[filled].max()
    return bool(mean_field.converged and mean_field.mol.spin == 0 and gap > _CLEAR_GAP)


def _is_better(trial: scf.hf.SCF, best: scf.hf.SCF) -> bool:
    """Prefer a converged solution, and then the lower energy."""
    if trial.converged != best.converged:
        return bool(trial.converged)
    return bool(trial.e_tot < best.e_tot - _SAME_ENERGY)


def _descend(best: scf.hf.SCF) -> scf.hf.SCF:
    """Follow internal instabilities downhill: those that keep the spin and point-group symmetry."""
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
