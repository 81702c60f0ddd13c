"""The orbitals of a curve that freezes some, found before any point runs.

The energy then depends on the Hartree-Fock solution and on which of its orbitals are active, so these must
change smoothly along the curve. They are found where Hartree-Fock is lowest, and followed outward from there.
The solution and the active space that one geometry gets are its *guide*.
"""

import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pyscf import gto

from anqs_dist.chemistry.following import Step, follow_solution
from anqs_dist.chemistry.mole import build_mole
from anqs_dist.chemistry.scf import NUMERICAL_FAILURES, estimate_scf_energy
from anqs_dist.chemistry.solution import Solution, limit_threads, orthogonalize, solve_orbitals
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.storage.store import Store
from anqs_dist.studies.curve_plan import Point
from anqs_dist.studies.curve_rows import label_values

# A guide: the Hartree-Fock solution and the active space that a curve has chosen for one geometry.

_ARRAYS = ("coefficients", "occupations", "energies")
# The weight that one active space may have outside another. Convergence leaves about 1e-10.
_SAME_SPACE = 1e-7


def pack_guide(solution: Solution, notes: list[str]) -> Snapshot:
    """Split a solution into arrays and JSON values."""
    active = solution.active
    arrays = {name: getattr(solution, name) for name in _ARRAYS}
    arrays["orbitals"] = orthogonalize(solution.mole, solution.coefficients[:, active])
    values = {
        "energy": solution.energy,
        "converged": solution.converged,
        "active": [active.start, active.stop],
    }
    return Snapshot(arrays, values | {"notes": notes})


def unpack_guide(guide: Snapshot, mole: gto.Mole) -> Solution:
    """Undo ``pack_guide``."""
    coefficients, occupations, energies = (guide.arrays[name] for name in _ARRAYS)
    energy, converged, active = (guide.values[name] for name in ("energy", "converged", "active"))
    return Solution(mole, coefficients, occupations, energies, energy, converged, range(*active))


def obeys_guide(orbitals: np.ndarray | None, guide: Snapshot) -> bool:
    """Tell whether a stored result's active orbitals span the guide's, so that its energy still holds."""
    wanted = guide.arrays["orbitals"]
    if orbitals is None or orbitals.shape != wanted.shape:
        return False
    return bool(wanted.shape[1] - np.sum((wanted.T @ orbitals) ** 2) < _SAME_SPACE)


# The orbitals of a curve that freezes some, found before any point runs.

logger = logging.getLogger(__name__)

_CLEARLY_LOWER = 1e-3  # hartree


def make_guides(points: list[Point], store: Store, stop: StopRequest) -> None:
    """Store the guides that one curve lacks. ``points`` has one point for each of its geometries."""
    missing = {place for place, point in enumerate(points) if store.salvage(point.guide or "") is None}
    if not missing:
        return
    logger.info("Following Hartree-Fock through %d geometries, since orbitals are frozen.", len(points))
    moles = [build_mole(point.molecule.geometry, point.molecule.options, quiet=True)[0] for point in points]
    with limit_threads(moles[0]):
        rough = [np.inf if stop.is_due() or len(moles) == 1 else estimate_scf_energy(mole) for mole in moles]
        positions = np.array([mole.atom_coords() for mole in moles])
        for place, source in _walk(positions, int(np.argmin(np.round(rough, 4)))):
            if stop.is_due():
                return
            if place not in missing:
                continue
            point, mole = points[place], moles[place]
            guide = None if source is None else store.salvage(points[source].guide or "")
            try:
                if source is None or guide is None:
                    step = Step(solve_orbitals(mole, point.molecule.options))
                    step = step if source is None else replace(step, change="Hartree-Fock solution")
                else:
                    step = follow_solution(unpack_guide(guide, moles[source]), mole, point.molecule.options)
            except (*NUMERICAL_FAILURES, MemoryError):  # The point's own run fails alike, and says why.
                continue
            notes = _list_notes(step, rough[place], points[place if source is None else source])
            for note in notes:
                logger.warning("At %s: %s", label_values(point.coordinates), note)
            store.save(point.guide or "", pack_guide(step.solution, notes))


def _list_notes(step: Step, rough_energy: float, source: Point) -> list[str]:
    if step.change:
        return [
            f"The {step.change} changes between {label_values(source.coordinates)} and here, so the curve "
            "may have a step. A larger active space may avoid that."
        ]
    if (excess := step.solution.energy - rough_energy) > _CLEARLY_LOWER:
        return [
            f"The curve keeps to its Hartree-Fock solution, though another lies {1e3 * excess:.0f} mHa lower."
        ]
    return []


def _walk(positions: np.ndarray, first: int) -> Iterator[tuple[int, int | None]]:
    """Yield each geometry after the nearest that came before it (Prim), however they are listed or turned."""
    one, other = np.triu_indices(positions.shape[1], 1)
    shapes = np.linalg.norm(positions[:, one] - positions[:, other], axis=-1)
    gaps, sources = np.full(len(shapes), np.inf), np.full(len(shapes), first)
    is_left, place = np.ones(len(shapes), dtype=bool), first
    for _ in shapes:
        yield place, None if place == first else int(sources[place])
        is_left[place] = False
        distances = np.linalg.norm(shapes - shapes[place], axis=1)
        sources[distances < gaps] = place
        gaps = np.where(is_left, np.minimum(gaps, distances), np.inf)
        place = int(np.argmin(gaps))
