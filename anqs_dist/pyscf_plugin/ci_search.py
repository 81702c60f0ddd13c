"""Finding the lowest states of an active space afresh, and checking that followed ones still are those."""

import logging
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from anqs_dist.errors import RunError
from anqs_dist.hamiltonian.blocks import list_sectors
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.methods.anqs.run import AnqsRun
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.run import Run
from anqs_dist.methods.sci.run import SelectionRun
from anqs_dist.methods.sci.screening import Screening
from anqs_dist.methods.sci.space import CISpace
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.settings import Settings

logger = logging.getLogger(__name__)

# In hartree: how far an integral may move before the sectors are screened again.
_MOST_DRIFT = 0.02
# A screening starts from so many determinants of each state.
_KNOWN_DETERMINANTS = 300
# In hartree: a screening in a smaller space that gets this far below a followed state has found another.
_LEAST_LEAD = 1e-4


def collect_states(run: Run[Any]) -> tuple[list[CIExpansion], SpinControl]:
    """Return the roots of a finished run, unfolded, and a spin control that serves them all."""
    if isinstance(run, SelectionRun) and run.spectrum is not None:
        levels = run.spectrum.list_roots()
        spin = max((space.spin for space, _ in levels), key=lambda each: each.penalty or 0.0)
        return [space.unfold(root) for space, root in levels], spin
    # A batch may be lower than its refinement, but it is not held to ``determinants``.
    if isinstance(run, AnqsRun) and (space := run.refinement.space if run.refinement else run.subspace):
        return [space.unfold(space.roots[0])], space.spin
    raise RunError("the search ended without a state")


def take_fingerprint(integrals: Integrals) -> np.ndarray:
    """Return |h_pq|, (pp|qq) and (pq|qp), shape ``(3, norb, norb)``: none depends on the orbitals' signs."""
    eri = integrals.eri
    return np.abs([integrals.h1, np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)])


def has_drifted(fingerprint: np.ndarray, integrals: Integrals) -> bool:
    """Tell whether another state could have come down since the fingerprint was taken."""
    return bool(np.abs(take_fingerprint(integrals) - fingerprint).max() > _MOST_DRIFT)


def are_lowest(
    coordinator: Coordinator, hamiltonian: Hamiltonian, spaces: list[CISpace], settings: Settings, size: int
) -> bool:
    """Tell whether a short selected CI in every sector finds no state that is surely below a followed one.

    A state that only ties with one, as its degenerate partner does, does not replace it.

    Args:
        coordinator: Of the workers.
        hamiltonian: The present one.
        spaces: The followed states, diagonalised under it.
        settings: Give the seed, and whether other sectors are screened.
        size: The most determinants that the followed states may have.
    """
    known = np.vstack(
        [space.list_leading(root, _KNOWN_DETERMINANTS) for space in spaces for root in space.roots]
    )
    energies = sorted(root.energy for space in spaces for root in space.roots)
    screening = Screening(coordinator, hamiltonian, settings, len(energies), drops_images=False)
    spectrum = screening.narrow(screening.seed(known))
    levels = spectrum.list_levels()
    possible = Counter(level.space.sector.parities for level in levels)
    if any(len(space.roots) > possible[space.sector.parities] for space in spaces):
        return False
    leads = (energy - level.root.energy for energy, level in zip(energies, levels, strict=False))
    return spectrum.size > size or max(leads) < _LEAST_LEAD


def renew_spin(
    coordinator: Coordinator, hamiltonian: Hamiltonian, spin: SpinControl, settings: Settings
) -> SpinControl:
    """Return the spin control for a new geometry, and warn if a higher spin has come to lie lowest."""
    screening = Screening(coordinator, hamiltonian, settings)
    found = screening.run().find_likeliest().space.spin if settings.screening else spin
    if found.gap and not spin.gap:
        logger.warning("%s", *screening.notes)
    return replace(spin, gap=found.gap, penalty=max(spin.penalty or 0.0, found.penalty or 0.0))


def warn_of_lower_irrep(
    coordinator: Coordinator, integrals: Integrals, space: CISpace, settings: Settings
) -> None:
    """Say so if the irrep that the integrals ask for, which is the space's, is surely not the lowest."""
    unbound = Hamiltonian.build(replace(integrals, irrep=None))
    if not (sectors := [each for each in list_sectors(unbound) if each.parities != space.sector.parities]):
        return
    screening = Screening(coordinator, Hamiltonian.build(integrals), settings)
    none = space.vectors.copy.determinants[:0]
    others = screening.seed_sectors(sectors, space.spin, none, 1)
    spectrum, lower = screening.challenge(screening.narrow(screening.seed(none)), others)
    if lower:
        gap = spectrum.find_likeliest().find_range().centre - lower.find_range().centre
        logger.warning(
            "A state of another irrep lies lower than that of wfnsym, by about %.3g mHa. Unless you "
            "set wfnsym, PySCF sets it to Hartree-Fock's irrep; name another, or turn symmetry off.",
            1e3 * gap,
        )
