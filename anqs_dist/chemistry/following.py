"""One Hartree-Fock solution and one active space, carried from geometry to geometry."""

from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.mole import move_atoms
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.scf import NUMERICAL_FAILURES, converge_near
from anqs_dist.chemistry.solution import Solution, orthogonalize, solve_orbitals, sort_solution

# Each is the cosine of the largest angle between two spaces of orbitals.
_SURE = 0.95  # below this a step is halved
_SAME = 0.8  # below this the smallest step is a jump
_MAX_HALVINGS = 4


@dataclass(frozen=True)
class Step:
    """The solution at a new geometry, and what changed on the way there, if anything did."""

    solution: Solution
    change: str | None = None


def follow_solution(previous: Solution, mole: gto.Mole, options: MoleculeOptions) -> Step:
    """Return the solution that continues ``previous`` or, if that ends on the way, the lowest one."""
    step = _take_step(previous, mole, _MAX_HALVINGS)
    return step or Step(solve_orbitals(mole, options), "Hartree-Fock solution")


def _take_step(previous: Solution, mole: gto.Mole, halvings: int) -> Step | None:
    start, end = previous.mole.atom_coords(), mole.atom_coords()
    rotation = _find_rotation(start, end)
    try:
        solution, occupied, active = _continue(previous, mole, rotation)
    except NUMERICAL_FAILURES:
        solution, occupied, active = previous, 0.0, 0.0
    if min(occupied, active) >= _SURE:
        return Step(solution)
    if not halvings:
        return Step(solution, None if active >= _SAME else "active space") if occupied >= _SAME else None
    turned = (start - start.mean(axis=0)) @ rotation.T + end.mean(axis=0)
    first = _take_step(previous, move_atoms(mole, (turned + end) / 2), halvings - 1)
    if first is None or (second := _take_step(first.solution, mole, halvings - 1)) is None:
        return None
    return Step(second.solution, first.change or second.change)


def _continue(previous: Solution, mole: gto.Mole, rotation: np.ndarray) -> tuple[Solution, float, float]:
    """Return the nearest solution, and how alike its occupied and its active spaces are to the last ones."""
    carried = _rotate_functions(mole, rotation) @ orthogonalize(previous.mole, previous.coefficients)
    guess = orthogonalize(mole, carried, inverse=True)
    solution = sort_solution(converge_near(scf.RHF(mole), guess, previous.occupations), previous.active)
    overlap = carried.T @ orthogonalize(mole, solution.coefficients)
    # Within the full and within the empty orbitals, the active ones are those most like the last ones.
    active, places = previous.active, np.arange(len(solution.occupations))
    likeness = (overlap[active] ** 2).sum(axis=0).round(6)
    order = np.lexsort((np.where(solution.occupations == 2, likeness, -likeness), -solution.occupations))
    parts = np.empty_like(places)
    parts[order] = np.searchsorted([active.start, active.stop], places, side="right")
    order = np.argsort(parts, kind="stable")
    solution = replace(
        solution, coefficients=solution.coefficients[:, order], energies=solution.energies[order]
    )
    overlap = overlap[:, order]
    occupied = min(_compare(overlap, range(count)) for count in mole.nelec) * solution.converged
    return solution, occupied, min(_compare(overlap, active), _compare(overlap, range(active.start)))


def _compare(overlap: np.ndarray, orbitals: range) -> float:
    return float(np.linalg.svd(overlap[np.ix_(orbitals, orbitals)], compute_uv=False).min(initial=1))


def _find_rotation(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the rotation that best lays one geometry on another (Kabsch), or the least of several."""
    covariance = (end - end.mean(axis=0)).T @ (start - start.mean(axis=0))
    left, _, right = np.linalg.svd(covariance + 1e-9 * np.eye(3))
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def _rotate_functions(mole: gto.Mole, rotation: np.ndarray) -> np.ndarray:
    """Return the matrix that turns orbitals with the atoms.

    Each shell is fitted on a few directions, since PySCF's own matrix leaves out Cartesian functions.
    """
    from scipy.linalg import block_diag

    points, blocks = np.random.default_rng(0).normal(size=(100, 3)), {}
    for momentum in set(map(mole.bas_angular, range(mole.nbas))):
        atom = gto.M(
            atom="He", basis=[[int(momentum), [0.1, 1.0]]], cart=mole.cart, verbose=0, parse_arg=False
        )
        values, turned = (atom.eval_gto("GTOval", where) for where in (points, points @ rotation))
        block = np.linalg.lstsq(values, turned)[0]
        blocks[momentum] = orthogonalize(atom, block) @ orthogonalize(atom, np.eye(atom.nao), inverse=True)
    return block_diag(
        *(blocks[mole.bas_angular(shell)] for shell in range(mole.nbas) for _ in range(mole.bas_nctr(shell)))
    )
