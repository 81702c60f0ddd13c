"""The Epstein-Nesbet second-order correction, and the extrapolation to where it vanishes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.external import HASHES
from anqs_dist.methods.sci.external import Expansion, Gains, weigh_external
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.state import State

PRUNED_FRACTIONS = (1 / 2, 1 / 4)
"""The parts of its determinants to which a state is pruned, for the other points of an extrapolation."""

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


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 for an exact sum."""

    value: float
    error: float


def compute_pt2(
    spaces: Subspaces, state: State, *, seed: int, precision: float = 1e-5, exact_terms: float = 5e7
) -> Estimate:
    """Return a state's Epstein-Nesbet correction, a sum over the external determinants a:

        E2 = sum_a |sum_i H_ai c_i|^2 / (E - H_aa).

    It is exact up to about ``exact_terms`` terms H_ai c_i. Beyond that it is summed over a random part of the
    a, with a threshold on the terms that falls until the sum stays put. Each a that is drawn gets its whole
    inner sum, so the square has no bias from sampling. The spread among bins of that part gives the
    statistical error. If that is too large, the terms above one of those thresholds are summed over all a,
    and the random part supplies only what the weaker ones add.

    Args:
        spaces: The workers, with the sector.
        state: This worker's shard.
        seed: Chooses the random part.
        precision: The error to aim for, in hartree; or a thousandth of the sum, if that is more.
        exact_terms: The most terms to sum exactly.
    """

    def add_up(threshold: float, fraction: float) -> Gains:
        hashes = range(round(fraction * HASHES))
        return weigh_external(
            spaces.worker, state, Expansion(threshold, hashes, seed, n_bins=_BINS if fraction < 1 else 1)
        )

    couplings = spaces.list_couplings(spaces.find_lead(state.terms).determinants)
    if spaces.count(state.determinants) * len(couplings) <= exact_terms:
        return Estimate(float(add_up(0.0, 1.0).corrections.sum()), 0.0)
    first = _FIRST_THRESHOLD * spaces.find_median(state)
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


def extrapolate(energies: Sequence[float], corrections: Sequence[Estimate]) -> Estimate:
    """Return E_exact from the fit E + E2 = E_exact + slope * E2, weighted by 1 / E2^2.

    The correction E2 vanishes in the full space, where the variational energy E is exact. The error is a
    guide and no standard error: a fifth of the distance extrapolated, a part of the correction and the
    statistical error, in quadrature. If the corrections hardly differ there is no line. The result is then
    the corrected energy of the best state, with its whole correction as the error.
    """
    values, errors = np.array(corrections).T
    totals = np.array(energies) + values
    nearest = np.argmin(np.abs(values))
    if abs(values[nearest]) < 1e-9 or np.ptp(values) < 0.1 * abs(values[nearest]):
        return Estimate(float(totals[nearest]), float(abs(values[nearest])))
    weights = np.linalg.pinv(np.stack([1 / np.abs(values), np.sign(values)], axis=1))[0] / np.abs(values)
    shift = weights @ (totals - totals[nearest])
    error = math.hypot(shift / 5, _CURVATURE * values[nearest], np.linalg.norm(weights * errors))
    return Estimate(float(totals[nearest] + shift), error)
