"""How far a variational energy probably lies above the exact one, and when that cannot be told.

The estimate is the Epstein-Nesbet second-order correction (PT2), a sum over the external determinants a:

    E - E_exact ~ gain = sum_a |<a|H|psi>|^2 / (H_aa - E),    weight = sum_a |<a|H|psi> / (H_aa - E)|^2.

The weight is the squared norm of the first-order wave function, and must be small. PT2 sees only the
determinants that couple to psi, so it is believed only as far as it has been right: from round to round, E
must have fallen by about as much as the gain. The ratio of the two falls is the *slope*.

Every constant of these rules is here. ``benchmarks/calibration.py`` and ``lowest.py`` check them.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from anqs_dist.methods.accuracy import EXACT_ERROR, ErrorEstimate
from anqs_dist.methods.ci_expansion import SpinControl
from anqs_dist.methods.sci.perturbation import Pt2Estimate
from anqs_dist.methods.sci.space import Root

# A state is single-reference if one determinant has this part of the weight, or four have that part.
_LEAST_REFERENCE_WEIGHT, _LEAST_LEADING_WEIGHT = 0.5, 0.7
# The most that the first-order weight may be: in any state, and in a multireference one.
_MOST_WEIGHT = 0.3
_MOST_MULTIREFERENCE_WEIGHT = 0.003
# Below this weight a state is an eigenstate for all purposes, and needs no trend. Its gain then
# has this relative error.
_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_ERROR = 1e-6, 10.0
# PT2 takes external determinants as uncorrelated, and so as too high by the whole correlation energy. The
# *strain* is that energy over the mean denominator, gain / weight. It is 0.05 in N2, 0.2 in Cr2, and 0.3 in a
# stretched H30.
_MOST_STRAIN = 0.26
# The limits on the slope, which is 1 where PT2 is exact.
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 2.0
# A single-reference state's gain is multiplied by its last slope, up to this.
_MOST_SINGLE_REFERENCE_SLOPE = 1.6
# The factor by which the gain must fall between two rounds for them to show a trend.
_LEAST_FALL = 1.5
# The gain's relative error in either kind of state, and the factor on strain^2 that is added to it.
_SINGLE_REFERENCE_ERROR = 0.2
_MULTIREFERENCE_ERROR = 0.5
_STRAIN_ERROR = 12.0
# In hartree. Corrections smaller than this often miss a few determinants that matter as much.
_FINE_GAIN = 5e-5
# In hartree: the least error of an energy that is not exact.
_LEAST_ERROR = 2e-7

# For ranges. Pairs of a first-order weight, and the relative error of a gain beyond that weight.
_RANGES = ((0.3, 1.0), (0.03, 0.5), (-math.inf, 0.25))
# A state with a lower inverse participation ratio is spread so thinly that only a trend limits its fall.
_LEAST_IPR = 0.03
# Before a second round has shown a trend, the estimate may fall by this part of the gain, and by that factor
# times the strain times the correlation energy so far. In a spin chain the latter is most of the error.
_FIRST_FALL, _FIRST_MOVE = 0.5, 6.0
# PT2 counts as overshooting if two slopes are below the first, at a weight above the second.
_OVERSHOOTING_SLOPE, _OVERSHOOTING_WEIGHT = 0.75, 0.1

_ADVICE = "Try --method sci with more --determinants, or --method vmc."

UNRELIABLE = ErrorEstimate.decline(
    "this operator has so many low determinants or sectors that the lowest state may have been missed.",
    may_be_excited=True,
)
"""What is said of any state if the search for the first determinants cannot be relied on."""


class Bound(NamedTuple):
    """The variational energy of a state of the wanted spin, and whether that is the exact lowest one."""

    energy: float
    is_exact: bool


class Range(NamedTuple):
    """Where a state's exact energy should lie, in hartree, and the likeliest value."""

    low: float
    centre: float
    high: float


def estimate_error(root: Root, spin: SpinControl, bound: Bound | None = None) -> ErrorEstimate:
    """Estimate a root's exact energy as E - slope * gain, or say why PT2 cannot be trusted.

    For the relative error r and the gain's statistical noise, the estimate's uncertainty is

        error^2 = ((r + 12 strain^2) slope gain)^2 + (2 noise)^2 + gain * 0.05 mHa.

    Args:
        root: With the PT2 estimates of the rounds that led to it. Its ``pt2``, if any, replaces the last.
        spin: Gives the wanted spin.
        bound: The lowest variational energy that is known of the same state.
    """
    energy, is_pure = root.energy, spin.is_pure(root)
    known = [each.energy - each.gain for each in root.estimates if each.is_exact]
    exact = bound.energy if bound and bound.is_exact else min(known, default=None)
    if exact is not None and (is_pure or exact < energy):
        return ErrorEstimate(max(0.0, energy - exact), min(exact, energy), EXACT_ERROR)
    if not is_pure:
        return ErrorEstimate.decline("the state is mixed in spin.")
    if not root.is_estimated or not (last := root.estimates[-1]).size:
        return ErrorEstimate.decline("the run stopped before the PT2 estimate; `anqs resume` adds it.")
    strain = _compute_strain(last)
    gain, noise = (-root.pt2.value, root.pt2.error) if root.pt2 else (last.gain, last.noise)
    slopes = _list_slopes(root.estimates)[-2:]
    is_steady = len(slopes) == 2 and all(_LEAST_SLOPE < slope < _MOST_SLOPE for slope in slopes)
    slope = 1.0
    if last.weight < _NEGLIGIBLE_WEIGHT and gain > -EXACT_ERROR:
        gain, relative_error, strain = max(0.0, gain), _NEGLIGIBLE_ERROR, 0.0
    elif last.weight > _MOST_WEIGHT or strain > _MOST_STRAIN or gain < 0:
        return ErrorEstimate.decline(f"the correlation is too strong for a second-order estimate. {_ADVICE}")
    elif last.reference_weight >= _LEAST_REFERENCE_WEIGHT or last.leading_weight >= _LEAST_LEADING_WEIGHT:
        slope = min(max([1.0, *slopes[-1:]]), _MOST_SINGLE_REFERENCE_SLOPE)
        relative_error = _SINGLE_REFERENCE_ERROR + (1 - 1 / slope) / 4
    elif is_steady and last.weight < _MOST_MULTIREFERENCE_WEIGHT:
        slope, relative_error = max(1.0, sum(slopes) / 2), _MULTIREFERENCE_ERROR
    else:
        return ErrorEstimate.decline(
            f"the state is multireference, and the second order can then miss most of the error. {_ADVICE}"
        )
    relative_error = (relative_error + _STRAIN_ERROR * strain**2) * slope
    if root.pt2:  # The best estimate is then the corrected energy, and the slope only widens its error bar.
        relative_error += slope - 1
    error = math.hypot(relative_error * gain, 2 * noise, math.sqrt(_FINE_GAIN * gain), _LEAST_ERROR)
    gain *= 1.0 if root.pt2 else slope
    if bound and bound.energy < energy - gain - error:
        return ErrorEstimate.decline(
            f"the screening found a state that is lower than the second order allows. {_ADVICE}",
            may_be_excited=True,
        )
    return ErrorEstimate(gain, energy - gain, error)


def find_range(root: Root, spin: SpinControl, margin: float) -> Range:
    """Return where a root's exact energy should lie, whether or not PT2 can be trusted.

    If it can, the range is ``margin`` error bars either way. If not, it is a generous part of the gain, and
    also covers the estimate's last move and the penalty that a truncated state pays for its mixed spin.
    Where the energy has fallen far more than PT2 foretold, the range has no lower limit.

    PT2 overshoots where its weight is large, and most for an excited state of a large molecule. So the
    likeliest value takes the gain over 1 + weight, as renormalised PT2 does. And an estimate that has been
    rising is not expected to fall below its last value but one.
    """
    *earlier, last = root.estimates
    penalty, overshoot = abs(spin.penalise(root) - root.energy), last.gain * last.weight / (1 + last.weight)
    _, best, error, *_ = estimate_error(root, spin)
    if best is not None and error is not None and (earlier or last.is_exact):
        high = min(best + margin * error, root.energy + penalty)
        return Range(best - margin * error, min(best + overshoot, max(best, high)), high)
    estimate = last.energy - last.gain
    part = next(part for weight, part in _RANGES if last.weight > weight)
    slopes = _list_slopes(root.estimates)[-2:]
    fall = max(part, *(1.5 * (slope - 1) for slope in slopes), 0.0 if earlier else _FIRST_FALL)
    if max(slopes, default=0.0) > _MOST_SLOPE or (root.ipr < _LEAST_IPR and len(slopes) < 2):
        fall = math.inf
    if earlier:
        move = abs(estimate - earlier[-1].energy + earlier[-1].gain)
    else:
        move = _FIRST_MOVE * _compute_strain(last) * abs(last.correlation)
    low = estimate - fall * (abs(last.gain) + EXACT_ERROR) - last.noise - move
    if len(slopes) == 2 and max(slopes) < _OVERSHOOTING_SLOPE and last.weight > _OVERSHOOTING_WEIGHT:
        low = estimate - move - last.noise
    high = min(root.energy, estimate + part * abs(last.gain) + last.noise) + penalty
    return Range(min(low, high), min(estimate + overshoot + penalty, high), high)


def widen(estimate: ErrorEstimate, low: float) -> ErrorEstimate:
    """Return an estimate whose error bar reaches down to an energy that another state may have."""
    _, best, error, *_ = estimate
    if best is None or error is None or best - low <= error + 2 * _LEAST_ERROR:
        return estimate
    if low == -math.inf:
        return ErrorEstimate.decline(
            "another state, of unknown error, may lie lower. Give more --determinants, or --roots 2.",
            may_be_excited=True,
        )
    note = (
        f"Another state may lie up to {1e3 * (best - low):.2g} mHa lower, and the error bar of the best "
        "estimate allows for that. More --roots show the states that are near."
    )
    is_far = best - low > 3 * error + 1e-4
    return estimate._replace(best_estimate_error=best - low, note=note * is_far, may_be_excited=is_far)


def advise_on_accuracy(accuracy: float | None, estimate: ErrorEstimate, trend: Sequence[Pt2Estimate]) -> str:
    """Say what more an accuracy would take.

    The error is taken to fall as the gain does, and that as a power of the number of determinants, fitted
    over the last three rounds.
    """
    if not accuracy or estimate.best_estimate_error is None or not trend or trend[-1].is_exact:
        return ""
    earlier, last = trend[max(0, len(trend) - 3)], trend[-1]
    if earlier.size >= last.size or not 0 < _LEAST_FALL * last.gain < earlier.gain:
        return "Give it more time, memory or --determinants."
    power = math.log(last.size / earlier.size) / math.log(earlier.gain / last.gain)
    factor = math.exp(min(40, power * math.log(estimate.best_estimate_error / accuracy)))
    return (
        f"By the trend so far it takes about {factor * last.size:.1e} determinants, "
        f"{factor:.2g} times as many, and at least as much more time and memory."
    )


def _compute_strain(estimate: Pt2Estimate) -> float:
    return (
        abs((estimate.correlation + estimate.gain) * estimate.weight / estimate.gain)
        if estimate.gain
        else 0.0
    )


def _list_slopes(estimates: Sequence[Pt2Estimate]) -> list[float]:
    """Return the fall of E over the fall of the gain between rounds; infinite where the gain did not fall.

    Rounds that are too close in both gain and size are taken as one.
    """
    marks = list(estimates[-1:])
    for each in estimates[-2::-1]:
        if each.gain > _LEAST_FALL * marks[0].gain or marks[0].size > 2 * each.size:
            marks.insert(0, each)
    return [
        (before.energy - after.energy) / (before.gain - after.gain) if before.gain > after.gain else math.inf
        for before, after in pairwise(marks)
    ]
