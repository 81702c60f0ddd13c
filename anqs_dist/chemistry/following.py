"""Follow one Hartree-Fock solution and one active space from geometry to geometry.

With frozen orbitals the energy depends on both, so a potential energy curve is smooth only if they change
continuously. A step across which the orbitals change much is halved.
"""

from dataclasses import dataclass, replace

import numpy as np
from pyscf import gto, scf

from anqs_dist.chemistry.mole import move_atoms
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.scf import NUMERICAL_FAILURES, converge_near
from anqs_dist.chemistry.solution import Solution, orthogonalize, solve_orbitals, sort_solution

# Thresholds on the overlap of two orbital spaces; see `_compare`.
_SURE = 0.95  # below this a step is halved
_SAME = 0.8  # below this the smallest step counts as a discontinuity
_MAX_HALVINGS = 4


@dataclass(frozen=True)
class Step:
    """The result of following a solution to a new geometry.

    Attributes:
        solution: The solution there.
        change: What was discontinuous on the way: "Hartree-Fock solution", "active space" or None.
    """

    solution: Solution
    change: str | None = None


def follow_solution(previous: Solution, mole: gto.Mole, options: MoleculeOptions) -> Step:
    """Return the solution that continues ``previous`` or, if that ceases to exist on the way, the lowest one.

    Args:
        previous: The solution at a neighbouring geometry.
        mole: The same atoms, in the same order and basis, at the new geometry and in any orientation.
        options: They choose the active space anew if ``previous`` cannot be followed.
    """
    step = _take_step(previous, mole, _MAX_HALVINGS)
    return step or Step(solve_orbitals(mole, options), "Hartree-Fock solution")


def _take_step(previous: Solution, mole: gto.Mole, halvings: int) -> Step | None:
    """Follow a solution, halving the step at most ``halvings`` times over; None if it is lost."""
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
    """Converge the SCF from the previous orbitals, rotated and moved with their atoms.

    Returns:
        The solution, and the overlaps of its occupied and of its active space with the previous ones.
    """
    carried = _rotate_functions(mole, rotation) @ orthogonalize(previous.mole, previous.coefficients)
    guess = orthogonalize(mole, carried, inverse=True)
    solution = sort_solution(converge_near(scf.RHF(mole), guess, previous.occupations), previous.active)
    overlap = carried.T @ orthogonalize(mole, solution.coefficients)
    # Among the doubly occupied and among the virtual orbitals, those become active that have the largest
    # projection on the previous active space.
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
    """Return the overlap of the spaces that ``orbitals`` span in two solutions: 1 if they are the same.

    It is the least singular value of that block of the overlap matrix, which is the cosine of the largest
    principal angle between the spaces. Rotations within either space do not change it.
    """
    return float(np.linalg.svd(overlap[np.ix_(orbitals, orbitals)], compute_uv=False).min(initial=1))


def _find_rotation(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Return the rotation R that minimises sum_a |R x_a - y_a|^2, by the Kabsch algorithm.

    x and y are ``start`` and ``end``, shape ``(n_atoms, 3)``, about their centroids. The sum is least when
    tr(R^T M) is greatest, for M = sum_a y_a x_a^T = U S V^T. So R = U diag(1, 1, det(U V^T)) V^T, in which
    the determinant excludes a reflection. A small multiple of the identity is added to M, to select the
    smallest rotation where several fit, as for a linear molecule.
    """
    covariance = (end - end.mean(axis=0)).T @ (start - start.mean(axis=0))
    left, _, right = np.linalg.svd(covariance + 1e-9 * np.eye(3))
    left[:, -1] *= np.linalg.det(left @ right)
    return left @ right


def _rotate_functions(mole: gto.Mole, rotation: np.ndarray) -> np.ndarray:
    """Return the matrix, shape ``(nao, nao)``, that rotates orbitals in Löwdin's basis with the molecule.

    A rotation mixes only the functions of one shell: f_m(R^T r) = sum_n f_n(r) D_nm. D is found by least
    squares at random points, since PySCF's own matrix does not cover Cartesian functions.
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
