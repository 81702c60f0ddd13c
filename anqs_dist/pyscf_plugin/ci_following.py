"""Following a state while its Hamiltonian changes, as it does between the iterations of a CASSCF."""

from dataclasses import replace

import numpy as np

from anqs_dist.bits import unpack_integers
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.methods.sci.diagonalisation import diagonalise_state
from anqs_dist.methods.sci.refinement import plan_round
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.sharded_state import change_state, hand_over
from anqs_dist.methods.state import SPIN_TOLERANCE, SpinControl, State
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import bind
from anqs_dist.parallel.worker import Worker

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


def follow_state(
    coordinator: Coordinator, sector: Sector, spin: SpinControl, determinants: np.ndarray, start: np.ndarray
) -> State:
    """Diagonalise among an earlier state's determinants, and keep their order."""
    state = diagonalise_state(coordinator, State(determinants, start, np.nan, None), sector, spin)
    coefficients = np.empty_like(state.coefficients)
    coefficients[sort_rows(determinants, np)] = state.coefficients
    return replace(state, determinants=determinants, coefficients=coefficients)


def is_alike(state: State, start: np.ndarray) -> bool:
    """Tell whether a followed state is still the one for which its determinants were chosen."""
    return bool(abs(state.coefficients @ start) >= _LEAST_OVERLAP * np.linalg.norm(start))


def reselect_determinants(
    coordinator: Coordinator, sector: Sector, spin: SpinControl, state: State, *, size: int, tolerance: float
) -> State:
    """Fill the space to a size, then swap determinants while a round gains more than the tolerance.

    Smaller gains are passed up. So the determinants come to rest as the orbitals do, and from then on the
    energy is a smooth function of the integrals.
    """
    step = bind(_reselect, sector, spin, size, tolerance)
    return change_state(coordinator, state, lambda: coordinator.broadcast(step))[0]


def _reselect(
    worker: Worker, sector: Sector, spin: SpinControl, size: int, tolerance: float
) -> tuple[State, None]:
    spaces, state = Subspaces(worker, sector, spin), worker.recall(State)
    for _ in range(_MOST_ROUNDS):
        count = spaces.count(state.determinants)
        if count == sector.bound_size():
            break
        candidates = spaces.select(state, plan_round(count, size)[1]).best
        least = _NO_GAIN if count < size else tolerance
        if worker.group.add(candidates.gains.sum()) <= least:
            break
        better = spaces.finish(spaces.prune(spaces.grow(state, candidates), size))
        spoils_spin = spin.measure_excess(better) > max(SPIN_TOLERANCE, spin.measure_excess(state))
        if spoils_spin or spin.rank(better) >= spin.rank(state) - least:
            break
        state = better
    return hand_over(worker, state), None
