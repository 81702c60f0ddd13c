"""Finding the lowest states of an active space afresh, and checking that followed ones still are those."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np

from anqs_dist.errors import RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.roots.block import Block, Order
from anqs_dist.methods.roots.spectrum import Spectrum
from anqs_dist.methods.sci.rounds import unfold_state
from anqs_dist.methods.sci.screening import find_lower_irrep, screen_sectors
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.pyscf_plugin.ci_following import list_states
from anqs_dist.solver.anqs_record import AnqsRecord
from anqs_dist.solver.record import RunRecord
from anqs_dist.solver.settings import Settings

logger = logging.getLogger(__name__)

# In hartree: how far an integral may move before the sectors are screened again.
_MOST_DRIFT = 0.02
# A screening starts from so many determinants of each state, and takes at most so many rounds more.
_KNOWN_DETERMINANTS, _SCREENING_ROUNDS = 300, 3
# In hartree: a screening in a smaller space that gets this far below a followed state has found another.
_LEAST_LEAD = 1e-4


def collect_states(record: RunRecord) -> tuple[list[State], SpinControl]:
    """Return the roots of a finished run, unfolded, and a spin control that serves them all."""
    if record.spectrum is not None:
        places = record.spectrum.list_roots()
        spin = max((block.spin for block, _ in places), key=lambda each: each.penalty or 0.0)
        return [unfold_state(root.state, block.spin) for block, root in places], spin
    if (found := record.find_ground_state()) is None:
        raise RunError("the search ended without a state")
    state, spin = found
    if isinstance(record, AnqsRecord):  # A batch may be lower, but it is not held to ``determinants``.
        state = record.refinement.state if record.refinement else record.subspace or state
    return [state], spin


def take_fingerprint(integrals: Integrals) -> np.ndarray:
    """Return |h_pq|, (pp|qq) and (pq|qp), shape ``(3, norb, norb)``: none depends on the orbitals' signs."""
    eri = integrals.eri
    return np.abs([integrals.h1, np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)])


def has_drifted(fingerprint: np.ndarray, integrals: Integrals) -> bool:
    """Tell whether another state could have come down since the fingerprint was taken."""
    return bool(np.abs(take_fingerprint(integrals) - fingerprint).max() > _MOST_DRIFT)


def are_lowest(
    coordinator: Coordinator, hamiltonian: Hamiltonian, blocks: list[Block], settings: Settings, size: int
) -> bool:
    """Tell whether a short selected CI in every sector finds no state that is surely below a followed one.

    A state that only ties with one, as its degenerate partner does, does not replace it.

    Args:
        coordinator: Of the workers.
        hamiltonian: The present one.
        blocks: The followed states, diagonalised under it.
        settings: Give the seed, and whether other sectors are screened.
        size: The most determinants that the followed states may have.
    """
    states, order = list_states(blocks), Order(None, seed=settings.seed)
    leading = (
        each.determinants[np.argsort(-abs(each.coefficients))[:_KNOWN_DETERMINANTS]] for each in states
    )
    spin, known = blocks[0].spin, np.vstack(list(leading))
    spectrum = Spectrum.begin(
        coordinator, hamiltonian, spin, known, len(states), order, screening=settings.screening
    )
    for _ in range(_SCREENING_ROUNDS):
        if not spectrum.is_complete and len(spectrum.rank_roots()) > len(states):
            spectrum = spectrum.grow(coordinator, spectrum.size, settle=False)
    places = spectrum.rank_roots()
    possible = Counter(block.sector.parities for block, _ in places)
    if any(len(block.roots) > possible[block.sector.parities] for block in blocks):
        return False
    leads = (state.energy - root.state.energy for state, (_, root) in zip(states, places, strict=False))
    return spectrum.size > size or max(leads) < _LEAST_LEAD


def renew_spin(
    coordinator: Coordinator, hamiltonian: Hamiltonian, spin: SpinControl, settings: Settings
) -> SpinControl:
    """Return the spin control for a new geometry, and warn if a higher spin has come to lie lowest."""
    verdict = screen_sectors(
        coordinator, hamiltonian, spin_penalty=settings.spin_penalty, screening=settings.screening
    )
    if verdict.spin.gap and not spin.gap:
        logger.warning("%s", verdict.notes[-1])
    return replace(spin, gap=verdict.spin.gap, penalty=max(spin.penalty or 0.0, verdict.spin.penalty or 0.0))


def warn_of_lower_irrep(coordinator: Coordinator, integrals: Integrals, block: Block) -> None:
    """Say so if the irrep that the integrals ask for, which is the block's, is surely not the lowest."""
    unbound = Hamiltonian.build(replace(integrals, irrep=None))
    if gap := find_lower_irrep(coordinator, unbound, block.sector, replace(block.spin, is_folded=False)):
        logger.warning(
            "A state of another irrep lies lower than that of wfnsym, by about %.3g mHa. Unless you "
            "set wfnsym, PySCF sets it to Hartree-Fock's irrep; name another, or turn symmetry off.",
            1e3 * gap,
        )
