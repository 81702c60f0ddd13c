"""Other occupations of a metal's d or f shell that are worth an SCF of their own.

These shells relax by tenths of a hartree when an electron enters or leaves. So each configuration is a local
minimum, and an SCF keeps whichever its initial guess happened to have.
"""

from collections import Counter
from collections.abc import Callable
from itertools import combinations

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.orbitals import find_natural_orbitals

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
