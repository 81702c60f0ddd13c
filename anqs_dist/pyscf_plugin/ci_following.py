"""Following a state while its Hamiltonian changes, as it does between the iterations of a CASSCF."""

from dataclasses import replace

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.sci.refinement import plan_round
from anqs_dist.methods.sci.subspace import Subspaces, prune
from anqs_dist.methods.state import SPIN_TOLERANCE, State
from anqs_dist.solver.settings import Settings

# In hartree: how far an integral may move before the sectors are screened again.
_MOST_DRIFT = 0.02
# A state that turns further than this is a new problem, for which the determinants were not chosen.
_LEAST_OVERLAP = 0.9
_MOST_ROUNDS = 8
_NO_GAIN = 1e-10


def take_fingerprint(integrals: Integrals) -> np.ndarray:
    """Return the integrals that fix the determinants' energies. They do not depend on the orbitals' signs."""
    eri = integrals.eri
    return np.abs([integrals.h1, np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)])


def has_drifted(fingerprint: np.ndarray, integrals: Integrals) -> bool:
    """Tell whether another sector could have become the lowest since the fingerprint was taken."""
    return bool(np.abs(take_fingerprint(integrals) - fingerprint).max() > _MOST_DRIFT)


def find_sector(hamiltonian: Hamiltonian, determinants: np.ndarray, coefficients: np.ndarray) -> Sector:
    """Return the sector of a state's leading determinant, under the symmetries that hold now."""
    (reference,) = unpack_integers(determinants[[np.argmax(np.abs(coefficients))]])
    return replace(hamiltonian.sector, reference=reference, settled=True)


def follow_state(spaces: Subspaces, determinants: np.ndarray, start: np.ndarray) -> State | None:
    """Diagonalise among an earlier state's determinants. Return None if that gives quite another state."""
    state = spaces.finish(determinants, start).state
    overlap = abs(state.coefficients @ start) / np.linalg.norm(start)
    return state if overlap >= _LEAST_OVERLAP else None


def reselect_determinants(spaces: Subspaces, state: State, settings: Settings) -> State:
    """Fill the space, then swap determinants while a round gains more than the tolerance.

    Smaller gains are passed up. So the determinants come to rest as the orbitals do, and from then on the
    energy is a smooth function of the integrals.
    """
    size = settings.determinants or settings.samples
    for _ in range(_MOST_ROUNDS):
        count = len(state.determinants)
        if count == spaces.sector.bound_size():
            break
        gains = spaces.select(state, plan_round(count, size)[1])
        least = _NO_GAIN if count < size else settings.tolerance
        if np.abs(gains.gains).sum() <= least:
            break
        better = spaces.finish(*prune(spaces.grow(state, gains), size)).state
        spoils_spin = spaces.spin.measure_excess(better) > max(
            SPIN_TOLERANCE, spaces.spin.measure_excess(state)
        )
        if spoils_spin or spaces.spin.rank(better) >= spaces.spin.rank(state) - least:
            break
        state = better
    return state
