"""Restricted Hartree-Fock (RHF or ROHF), with a search for the lowest solution.

An SCF may converge on a saddle point or a local minimum. So several initial guesses are tried, instabilities
are followed downhill and, for metals, other occupations of the d and f shells are tried.
"""

import logging
from collections import Counter
from collections.abc import Callable
from itertools import combinations

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.orbitals import find_natural_orbitals
from anqs_dist.errors import RunError

# Other occupations of a metal's d or f shell that are worth an SCF of their own.
#
# These shells relax by tenths of a hartree when an electron enters or leaves. So each configuration is a
# local minimum, and an SCF keeps whichever its initial guess happened to have.

# Atomic numbers: Sc to Cu, Y to Ag, La to Au, and Ac to Rg.
_METALS = frozenset([*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)])
_FRONTIER = 2  # orbitals outside the d and f shells that may be swapped, on each side of the Fermi level
_MAX_SHELL = 14  # d or f orbitals on each side
_PER_KIND = 3  # swaps that are kept of each kind; see `list_swaps`
_MAX_PAIRED = 30  # swaps within the shell that are also tried two at a time
_MAX_RELAXATION = 1.0  # hartree; orbital relaxation is taken to recover no more than this


def has_open_d_shell(mole: gto.Mole) -> bool:
    """Tell whether a molecule holds a transition metal, a lanthanide or an actinide."""
    return any(gto.charge(symbol) in _METALS for symbol in mole.elements)


def fill_like_atoms(mean_field: scf.hf.SCF) -> tuple[np.ndarray, np.ndarray]:
    """Return the orbitals and occupations nearest to the free atoms' ground configurations.

    They are the natural orbitals of C^T S D S C, which is the superposition of atomic densities D (PySCF's
    minao guess) in the SCF's orbitals C. The most occupied of them get the molecule's electrons.
    """
    orbitals = mean_field.mo_coeff
    projector, guess = orbitals.T @ mean_field.get_ovlp(), scf.hf.init_guess_by_minao(mean_field.mol)
    irreps = np.asarray(scf.hf_symm.get_orbsym(mean_field.mol, orbitals))
    natural, _ = find_natural_orbitals(orbitals, projector @ guess @ projector.T, irreps)
    return natural, np.sort(mean_field.mo_occ)[::-1]


def list_swaps(mean_field: scf.hf.SCF) -> list[np.ndarray]:
    """Return trial occupations, each of shape ``(nmo,)``, with the most promising first.

    In each, one or two pairs of orbitals have swapped occupations. The energy change in the unrelaxed
    orbitals is comparable only among swaps of one kind, such as from a doubly occupied d orbital to a singly
    occupied s orbital. So the best of every kind come before the second best of any.
    """
    occupations, in_shell = mean_field.mo_occ, _mark_shell(mean_field)
    window = _choose_window(mean_field, in_shell)
    estimate = _make_estimator(mean_field, window)

    def swap(orbitals: tuple[int, ...]) -> np.ndarray:
        swapped = occupations.copy()
        swapped[list(orbitals)] = occupations[list(orbitals[::-1])]
        return swapped

    ranked: list[tuple[float, tuple[int, ...]]] = [
        (estimate(swap((p, q))), (p, q))
        for p, q in combinations(window, 2)
        if occupations[p] != occupations[q] and (in_shell[p] or in_shell[q] or 1 in occupations[[p, q]])
    ]
    inner = [pair for _, pair in sorted(ranked) if in_shell[list(pair)].all()][:_MAX_PAIRED]
    doubles = ((p, r, s, q) for (p, q), (r, s) in combinations(inner, 2) if len({p, q, r, s}) == 4)
    ranked += [(estimate(swap(orbitals)), orbitals) for orbitals in doubles]
    taken, seen, swaps = Counter[tuple[tuple[float, bool], ...]](), set(), []
    for change, orbitals in sorted(ranked):
        kind = tuple((occupations[each], in_shell[each]) for each in orbitals)
        limit = _MAX_RELAXATION if len(orbitals) == 2 else 0
        # Swaps of one kind and one energy are taken as equivalent by symmetry.
        if change and change < limit and (change, kind) not in seen and taken[kind] < _PER_KIND:
            seen.add((change, kind))
            swaps.append((taken[kind], swap(orbitals)))
            taken[kind] += 1
    return [swapped for _, swapped in sorted(swaps, key=lambda each: each[0])]


def _mark_shell(mean_field: scf.hf.SCF) -> np.ndarray:
    """Mark the orbitals p that lie largely in the metals' d and f functions m.

    The measure is the Mulliken population, sum_m C_mp (S C)_mp, which is 1 when summed over all functions.
    """
    mole, orbitals = mean_field.mol, mean_field.mo_coeff
    functions = [
        gto.charge(symbol) in _METALS and shell[-1] in "df"
        for _, symbol, shell, _ in mole.ao_labels(fmt=False)
    ]
    return (orbitals * (mean_field.get_ovlp() @ orbitals))[functions].sum(axis=0) > 0.4


def _choose_window(mean_field: scf.hf.SCF, in_shell: np.ndarray) -> list[int]:
    """Return the singly occupied orbitals and those near the Fermi level, by falling occupation."""
    occupations, rising = mean_field.mo_occ, np.argsort(mean_field.mo_energy, kind="stable")
    numbers = [number for number in map(gto.charge, mean_field.mol.elements) if number in _METALS]
    size = min(_MAX_SHELL, sum(5 if number < 57 else 7 for number in numbers))

    def choose(nearest: np.ndarray) -> list[int]:
        return sorted({*nearest[~in_shell[nearest]][:_FRONTIER], *nearest[in_shell[nearest]][:size]})

    full, half, empty = (rising[occupations[rising] == count] for count in (2, 1, 0))
    return [*choose(full[::-1]), *half, *choose(empty)]


def _make_estimator(mean_field: scf.hf.SCF, window: list[int]) -> Callable[[np.ndarray], float]:
    """Return a function from other occupations within ``window`` to the energy change in unrelaxed orbitals.

    By the Slater-Condon rules a determinant's energy is quadratic in its occupations. So if that of orbital p
    and spin s changes by d_ps, and d_p = sum_s d_ps, the change in hartree is exactly

        dE = sum_ps d_ps F^s_pp + 1/2 sum_pq (d_p d_q (pp|qq) - sum_s d_ps d_qs (pq|qp))

    where F^s is the Fock matrix of spin s.
    """
    orbitals, occupations = mean_field.mo_coeff, mean_field.mo_occ
    chosen = orbitals[:, window]
    spins = [orbitals[:, occupations > count] @ orbitals[:, occupations > count].T for count in (0, 1)]
    densities = np.concatenate([spins, np.einsum("ip,jp->pij", chosen, chosen)])
    coulomb, exchange = (
        np.einsum("ip,nip->np", chosen, matrices @ chosen) for matrices in mean_field.get_jk(dm=densities)
    )
    fock = (
        np.einsum("ip,ip->p", chosen, mean_field.get_hcore() @ chosen)
        + coulomb[:2].sum(axis=0)
        - exchange[:2]
    )

    def estimate(others: np.ndarray) -> float:
        moved = np.array([1.0 * (others[window] > count) - (occupations[window] > count) for count in (0, 1)])
        total = moved.sum(axis=0)
        second = total @ coulomb[2:] @ total - np.vdot(moved, moved @ exchange[2:])
        return round(float(np.vdot(moved, fock) + second / 2), 6)

    return estimate


# Restricted Hartree-Fock (RHF or ROHF), with a search for the lowest solution.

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
