"""A quick estimate of a state's second-order correction, for a small part of what it cost to find the state.

That estimate, with the figures that tell whether to trust it, is the state's *shortfall*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import HASHES
from anqs_dist.methods.sci.external import Expansion, weigh_external
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.parallel.worker import Worker

# The threshold on the terms, in hartree for each unit of the median coefficient.
_QUICK, _THOROUGH, _LEAST_THRESHOLD = 0.3, 0.03, 1e-12
# Up to so many determinants the thorough threshold is always used.
_SMALL_STATE = 5000
# The random part of the external space is this over the state's size. Its bins give the standard error.
_SOURCES = 2000
_BINS = 64
# How much weak terms add up to, over the sum of their squares: from 0.4 to 1.7 on eleven molecules.
_COHERENCE, _COHERENCE_DOUBT = 1.15, 0.3


class Shortfall(NamedTuple):
    """A state's energy, and how far its external determinants would lower it.

    Attributes:
        gain: Minus the second-order correction; or the whole distance to the exact energy, if ``is_exact``.
        noise: Its uncertainty, from sampling and from the terms left out.
        weight: The squared norm of the first-order state.
        lead: The largest squared coefficient of a determinant, or of two that are folded.
        correlation: How far the energy lies below that determinant's own.
        size: The number of determinants.
    """

    energy: float
    gain: float
    is_exact: bool = False
    noise: float = 0.0
    weight: float = 0.0
    lead: float = 0.0
    correlation: float = 0.0
    size: int = 0


def look_beyond(worker: Worker, sector: Sector, spin: SpinControl, seed: int, *, thorough: bool) -> Shortfall:
    """Estimate the shortfall of the state that the workers hold."""
    return measure_shortfall(Subspaces(worker, sector, spin), worker.recall(State), seed, thorough=thorough)


def measure_shortfall(spaces: Subspaces, state: State, seed: int, *, thorough: bool) -> Shortfall:
    """Estimate a state's second-order correction. ``thorough`` sums ten times weaker terms in full.

    The strong terms are summed over a random part of the external space. The weak ones give a quarter of the
    correction in a small molecule, and nearly all of it in a long chain. Their squares are summed as if every
    determinant had the leading one's couplings, and divided by the strong terms' mean denominator.
    """
    worker, xp = spaces.worker, spaces.worker.device.xp
    size, lead = spaces.count(state.determinants), spaces.find_lead(state.terms)
    threshold = (_THOROUGH if thorough or size <= _SMALL_STATE else _QUICK) * spaces.find_median(state)
    fraction = min(1.0, _SOURCES / size)
    couplings, moduli = xp.sort(spaces.list_couplings(lead.determinants)), xp.abs(state.coefficients)
    strongest = float(couplings[-1]) if len(couplings) and size > _SMALL_STATE else np.inf
    while True:
        # Most determinants of a large state have no strong term, and need not be searched for one.
        sources = replace(state, coefficients=state.coefficients * (moduli > threshold / strongest))
        request = Expansion(threshold, range(round(fraction * HASHES)), seed, n_bins=_BINS)
        gains = weigh_external(worker, sources, request)
        if gains.n_found >= _BINS or threshold < _LEAST_THRESHOLD:
            break
        threshold /= 30
    strong = -float(gains.corrections.sum()) / fraction
    spread = np.sqrt((1 - fraction) * _BINS * gains.corrections.var(ddof=1)) / fraction
    inverse_gap = gains.weight / fraction / strong if strong else 0.0

    below = xp.concatenate([xp.zeros(1), xp.cumsum(couplings**2)])
    squares = moduli**2 @ below[xp.searchsorted(couplings, threshold / (moduli + 1e-100))]
    weak = _COHERENCE * float(worker.group.add(squares)) * inverse_gap
    return Shortfall(
        state.energy,
        strong + weak,
        noise=float(np.hypot(spread, _COHERENCE_DOUBT * weak)),
        weight=(strong + weak) * inverse_gap,
        lead=float(abs(lead.values[0]) ** 2),
        correlation=float(worker.searches.pairs.diagonal(xp.asarray(lead.determinants))[0]) - state.energy,
        size=spaces.count_unfolded(state.determinants),
    )
