"""A guide: the Hartree-Fock solution and the active space that a curve has chosen for one geometry."""

import numpy as np
from pyscf import gto

from anqs_dist.chemistry.solution import Solution, orthogonalize
from anqs_dist.storage.snapshot import Snapshot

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
