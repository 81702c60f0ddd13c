"""Which other ways to fill a metal's d or f shell are worth an SCF of their own.

These shells relax by tenths of a hartree when an electron enters or leaves. So each filling is a local
minimum, and an SCF keeps whichever its guess happened to have.
"""

from collections import Counter
from collections.abc import Callable
from itertools import combinations

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.orbitals import find_natural_orbitals

_METALS = frozenset([*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)])
_FRONTIER = 2  # orbitals of any kind on each side of the Fermi level
_MAX_SHELL = 14  # d or f orbitals on each side
_PER_KIND = 3
_MAX_PAIRED = 30  # swaps within the shell that are also tried two at a time
_MAX_RELAXATION = 1.0  # hartree; a swap that costs more in unrelaxed orbitals cannot gain


def has_open_d_shell(mole: gto.Mole) -> bool:
    """Tell whether a molecule holds a transition metal, a lanthanide or an actinide."""
    return any(gto.charge(symbol) in _METALS for symbol in mole.elements)


def fill_like_atoms(mean_field: scf.hf.SCF) -> tuple[np.ndarray, np.ndarray]:
    """Return the orbitals and occupations nearest to the free atoms' ground configurations."""
    orbitals = mean_field.mo_coeff
    projector, guess = orbitals.T @ mean_field.get_ovlp(), scf.hf.init_guess_by_minao(mean_field.mol)
    irreps = np.asarray(scf.hf_symm.get_orbsym(mean_field.mol, orbitals))
    natural, _ = find_natural_orbitals(orbitals, projector @ guess @ projector.T, irreps)
    return natural, np.sort(mean_field.mo_occ)[::-1]


def list_swaps(mean_field: scf.hf.SCF) -> list[np.ndarray]:
    """Return occupations in which two orbitals, or two pairs, have swapped theirs; the most promising first.

    The energy in the unrelaxed orbitals ranks only swaps of one kind, such as from a full d orbital to a
    half-filled s orbital. So the best of every kind come before the second best of any.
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
        # Symmetry makes many swaps alike.
        if change and change < limit and (change, kind) not in seen and taken[kind] < _PER_KIND:
            seen.add((change, kind))
            swaps.append((taken[kind], swap(orbitals)))
            taken[kind] += 1
    return [swapped for _, swapped in sorted(swaps, key=lambda each: each[0])]


def _mark_shell(mean_field: scf.hf.SCF) -> np.ndarray:
    """Mark the orbitals that lie largely in the metals' d and f functions, by Mulliken's measure."""
    mole, orbitals = mean_field.mol, mean_field.mo_coeff
    functions = [
        gto.charge(symbol) in _METALS and shell[-1] in "df"
        for _, symbol, shell, _ in mole.ao_labels(fmt=False)
    ]
    return (orbitals * (mean_field.get_ovlp() @ orbitals))[functions].sum(axis=0) > 0.4


def _choose_window(mean_field: scf.hf.SCF, in_shell: np.ndarray) -> list[int]:
    """Return the open orbitals and the nearest full and empty ones, by falling occupation."""
    occupations, rising = mean_field.mo_occ, np.argsort(mean_field.mo_energy, kind="stable")
    numbers = [number for number in map(gto.charge, mean_field.mol.elements) if number in _METALS]
    size = min(_MAX_SHELL, sum(5 if number < 57 else 7 for number in numbers))

    def choose(nearest: np.ndarray) -> list[int]:
        return sorted({*nearest[~in_shell[nearest]][:_FRONTIER], *nearest[in_shell[nearest]][:size]})

    full, half, empty = (rising[occupations[rising] == count] for count in (2, 1, 0))
    return [*choose(full[::-1]), *half, *choose(empty)]


def _make_estimator(mean_field: scf.hf.SCF, window: list[int]) -> Callable[[np.ndarray], float]:
    """Return what other occupations in a window add to the energy, by the Slater-Condon rules."""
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
