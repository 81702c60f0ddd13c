"""The Epstein-Nesbet second-order correction (PT2): in full, as an estimate, and extrapolated."""

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.external import HASHES
from anqs_dist.kernels.pairs import Array
from anqs_dist.methods.ci_expansion import CIExpansion
from anqs_dist.methods.sci.external import Gains, Request, weigh_external
from anqs_dist.methods.sci.subspace import SubspaceSolver
from anqs_dist.parallel.selection import select_lowest
from anqs_dist.properties.state import Estimate

# The random part of the external space, and the bins into which it is split for its standard error.
_FRACTION = 1 / 16
_BINS = 256
_RELATIVE_PRECISION = 1e-3
# In hartree: the first threshold, over the median coefficient. Each step divides it, down to the least.
_FIRST_THRESHOLD = 0.3
_STEP = 3.0
_LEAST_THRESHOLD = 1e-12
# Each step adds less than a fifth of what the one before did, so all later ones add this part of the last.
_REST = 0.25
# Even a flat line can miss by this part of the correction, as for H2O/6-31G with 1,000 determinants.
_CURVATURE = 0.03

# The quick estimate's threshold on the terms, in hartree for each unit of the median coefficient.
_QUICK, _THOROUGH = 0.3, 0.03
# Up to so many determinants the thorough threshold is always used.
_SMALL_STATE = 5000
# Its random part of the external space is this over the state's size. The bins give the standard error.
_SOURCES = 2000
_QUICK_BINS = 64
# A rough estimate sums about so many terms, and so many more for each determinant.
_ROUGH_TERMS, _ROUGH_TERMS_EACH = 6000, 8
# The *coherence* of weak terms is what they add up to, over the sum of their squares. It is at least the
# first of these, and measured values count up to the second. The third is the relative error of their part.
_LEAST_COHERENCE, _MOST_COHERENCE, _COHERENCE_ERROR = 1.15, 3.0, 0.3
# The coherence below the quick threshold is this part of that just above it.
_COHERENCE_DECAY = 0.9
# So many determinants count towards ``Pt2Estimate.leading_weight``.
N_LEADING = 4


class Effort(Enum):
    """How many terms an estimate of PT2 sums in full. The rest enter by their squares."""

    ROUGH = "a few thousand, which is enough to compare sectors"
    QUICK = "the strong ones"
    THOROUGH = "also those that are ten times weaker"


class Pt2Estimate(NamedTuple):
    """A state's energy, an estimate of its PT2, and the figures that tell whether to trust that.

    Attributes:
        gain: Minus the second-order correction; or the whole distance to the exact energy, if ``is_exact``.
        noise: Its uncertainty, from sampling and from the terms left out.
        weight: The squared norm of the first-order wave function.
        reference_weight: The largest squared coefficient of a determinant, or of two that are folded.
        correlation: How far the energy lies below that determinant's own.
        size: The number of determinants.
        leading_weight: The sum of the four largest squared coefficients; 0 if it is not known.
    """

    energy: float
    gain: float
    is_exact: bool = False
    noise: float = 0.0
    weight: float = 0.0
    reference_weight: float = 0.0
    correlation: float = 0.0
    size: int = 0
    leading_weight: float = 0.0


def compute_pt2(
    solver: SubspaceSolver,
    state: CIExpansion,
    *,
    seed: int,
    precision: float = 1e-5,
    exact_terms: float = 5e7,
) -> Estimate:
    """Return a state's Epstein-Nesbet correction, a sum over the external determinants a:

        E2 = sum_a |sum_i H_ai c_i|^2 / (E - H_aa).

    It is exact up to about ``exact_terms`` terms H_ai c_i. Beyond that it is summed over a random part of the
    a, with a threshold on the terms that falls until the sum stays put. Each a that is drawn gets its whole
    inner sum, so the square has no bias from sampling. The spread among bins of that part gives the
    statistical error. If that is too large, the terms above one of those thresholds are summed over all a,
    and the random part supplies only what the weaker ones add.

    Args:
        solver: The workers, with the sector.
        state: This worker's shard.
        seed: Chooses the random part.
        precision: The error to aim for, in hartree; or a thousandth of the sum, if that is more.
        exact_terms: The most terms to sum exactly.
    """

    def add_up(threshold: float, fraction: float) -> Gains:
        hashes = range(round(fraction * HASHES))
        return weigh_external(
            solver.worker, state, Request(threshold, hashes, seed, n_bins=_BINS if fraction < 1 else 1)
        )

    couplings = solver.list_couplings(solver.find_leading(state.terms).determinants)
    if solver.count(state.determinants) * len(couplings) <= exact_terms:
        return Estimate(float(add_up(0.0, 1.0).corrections.sum()), 0.0)
    first = _FIRST_THRESHOLD * solver.find_median(state)
    ladder = [add_up(first, _FRACTION), add_up(first / _STEP, _FRACTION)]
    while True:
        ladder.append(last := add_up(ladder[-1].threshold / _STEP, _FRACTION))
        sums = [float(gains.corrections.sum()) / _FRACTION for gains in ladder[-3:]]
        value, (before, added) = sums[-1], np.abs(np.diff(sums))
        goal, rest = max(precision, _RELATIVE_PRECISION * abs(value)), _REST * added
        if (sums[0] and max(rest, _REST**2 * before) < goal / 2) or last.threshold < _LEAST_THRESHOLD:
            break
    for strong in [None, *ladder[:-1]]:
        weak = last.corrections - (strong.corrections if strong else 0)
        if (error := np.sqrt((1 - _FRACTION) * _BINS * weak.var(ddof=1)) / _FRACTION) < goal:
            break
    if strong:
        value = add_up(strong.threshold, 1.0).corrections.sum() + weak.sum() / _FRACTION
    return Estimate(float(value), float(np.hypot(error, rest)))


def estimate_pt2(solver: SubspaceSolver, state: CIExpansion, seed: int, effort: Effort) -> Pt2Estimate:
    """Estimate a state's second-order correction, for a small part of what it cost to find the state.

    The strong terms are summed over a random part of the external space. The weak ones give a quarter of the
    correction in a small molecule, and nearly all of it in a long chain. Their squares are summed as if every
    determinant had the leading one's couplings, and divided by the strong terms' mean denominator. In a large
    molecule many of them reach the same determinant with the same sign. How much that adds is measured on the
    weakest of the strong terms.
    """
    worker, xp = solver.worker, solver.worker.device.xp
    size, leading = solver.count(state.determinants), solver.find_leading(state.terms)
    couplings, moduli = xp.sort(solver.list_couplings(leading.determinants)), xp.abs(state.coefficients)
    if effort is Effort.ROUGH:
        n_terms = _ROUGH_TERMS + _ROUGH_TERMS_EACH * size
        threshold, fraction = _find_threshold(solver, moduli, couplings, n_terms), 1.0
    else:
        factor = _THOROUGH if effort is Effort.THOROUGH or size <= _SMALL_STATE else _QUICK
        threshold, fraction = factor * solver.find_median(state), min(1.0, _SOURCES / size)
    is_sparse = len(couplings) and (size > _SMALL_STATE or effort is Effort.ROUGH)
    strongest, n_bins = float(couplings[-1]) if is_sparse else np.inf, _QUICK_BINS if fraction < 1 else 1

    def sum_strong(threshold: float) -> Gains:
        # Most determinants of a large state have no strong term, and need not be searched for one.
        sources = replace(state, coefficients=state.coefficients * (moduli > threshold / strongest))
        return weigh_external(
            worker, sources, Request(threshold, range(round(fraction * HASHES)), seed, n_bins=n_bins)
        )

    while True:
        gains = sum_strong(threshold)
        if gains.n_found >= _QUICK_BINS or (threshold < _LEAST_THRESHOLD and fraction == 1):
            break
        if threshold < _LEAST_THRESHOLD:  # So few determinants are left that a random part would miss them.
            fraction = min(1.0, 8 * fraction)
        threshold /= 30
    strong = -float(gains.corrections.sum()) / fraction
    spread = (
        np.sqrt((1 - fraction) * n_bins * gains.corrections.var(ddof=1)) / fraction if n_bins > 1 else 0.0
    )
    inverse_gap = gains.weight / fraction / strong if strong else 0.0

    below = xp.concatenate([xp.zeros(1), xp.cumsum(couplings**2)])
    squares = [
        moduli**2 @ below[xp.searchsorted(couplings, each / (moduli + 1e-100))]
        for each in (threshold, _STEP * threshold)
    ]
    largest = moduli[select_lowest(worker.group, -moduli, N_LEADING).positions]
    weak, wider, leading_weight = worker.group.add(xp.stack([*squares, largest @ largest])).tolist()
    coherence = _LEAST_COHERENCE
    if effort is Effort.QUICK and size > _SMALL_STATE and wider > weak and weak * inverse_gap > strong / 10:
        added = strong + float(sum_strong(_STEP * threshold).corrections.sum()) / fraction
        coherence = min(
            max(coherence, _COHERENCE_DECAY * added / ((wider - weak) * inverse_gap)), _MOST_COHERENCE
        )
    weak *= coherence * inverse_gap
    return Pt2Estimate(
        state.energy,
        strong + weak,
        noise=float(np.hypot(spread, _COHERENCE_ERROR * weak)),
        weight=(strong + weak) * inverse_gap,
        reference_weight=float(abs(leading.values[0]) ** 2),
        correlation=float(worker.searches.pairs.diagonal(xp.asarray(leading.determinants))[0]) - state.energy,
        size=solver.count_unfolded(state.determinants),
        leading_weight=leading_weight,
    )


def _find_threshold(solver: SubspaceSolver, moduli: Array, couplings: Array, n_terms: int) -> float:
    """Return a threshold that about so many terms exceed, if all determinants have the same couplings."""
    xp, low, high = solver.worker.device.xp, math.log(_LEAST_THRESHOLD), 0.0
    inverses = xp.sort(1 / (moduli + 1e-100))
    while high - low > 0.2:
        middle = (low + high) / 2
        n_strong = (len(couplings) - xp.searchsorted(couplings, math.exp(middle) * inverses)).sum()
        low, high = (middle, high) if solver.worker.group.add(n_strong) > n_terms else (low, middle)
    return math.exp(high)


def extrapolate(energies: Sequence[float], corrections: Sequence[Estimate]) -> Estimate:
    """Return E_exact from the fit E + E2 = E_exact + slope * E2, weighted by 1 / E2^2.

    The correction E2 vanishes in the full space, where the variational energy E is exact. The error is a
    guide and no standard error: a part of the distance extrapolated, a part of the correction and the
    statistical error, in quadrature. The first part is a fifth, and rises to the whole if the next point has
    six times the correction, since its slope then says little of the last stretch. If the corrections hardly
    differ there is no line. The result is then the best state's corrected energy, with its whole correction
    as the error.
    """
    values, errors = np.array(corrections).T
    totals = np.array(energies) + values
    nearest = np.argmin(np.abs(values))
    if abs(values[nearest]) < 1e-9 or np.ptp(values) < 0.1 * abs(values[nearest]):
        return Estimate(float(totals[nearest]), float(abs(values[nearest])))
    weights = np.linalg.pinv(np.stack([1 / np.abs(values), np.sign(values)], axis=1))[0] / np.abs(values)
    shift = weights @ (totals - totals[nearest])
    part = np.clip((np.sort(np.abs(values))[1] / abs(values[nearest]) - 1) / 5, 0.2, 1)
    error = math.hypot(part * shift, _CURVATURE * values[nearest], np.linalg.norm(weights * errors))
    return Estimate(float(totals[nearest] + shift), error)
