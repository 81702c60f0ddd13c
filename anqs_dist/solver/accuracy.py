"""How far a variational energy probably lies above the exact one, and when that cannot be told.

The second-order correction sees only the determinants that couple to a state. Where one determinant leads,
that is nearly all that is missing. Where none does, whole families may be out of its sight. It is then
believed only if it has been right: the energy must have fallen, round by round, by as much as the correction.
The limits here are checked by ``benchmarks/calibration.py``.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall

LEAST_LEAD = 0.5
"""A determinant leads if it has this part of the weight."""

# The most that the first-order state's squared norm may be: if a determinant leads, and if none does.
_MOST_LED_WEIGHT, _MOST_SPREAD_WEIGHT = 0.3, 0.003
# PT2 takes external determinants as uncorrelated, and so as too high by the whole correlation energy. The
# *strain* is that energy over the mean denominator: 0.05 in N2, 0.2 in Cr2, and 0.3 in a stretched H30.
_MOST_STRAIN = 0.26
# The energy's fall over the correction's, between two rounds in which that fell by this factor or more.
_LEAST_SLOPE, _MOST_SLOPE, _LEAST_FALL = 0.5, 2.0, 1.5
# The part of a correction by which it may be wrong: if a determinant leads, and if none does.
_LED_DOUBT, _SPREAD_DOUBT, _STRAIN_DOUBT = 0.2, 0.5, 12.0
# In hartree. Corrections smaller than this often miss a few determinants that matter as much.
_FINE_GAIN = 5e-5
_ROUNDING = 1e-8
_TRY = "Try --method sci with more --determinants, or --method vmc."


class Assessment(NamedTuple):
    """``Result`` explains the three figures. Without them, ``doubt`` says why."""

    estimated_error: float | None = None
    best_estimate: float | None = None
    best_estimate_error: float | None = None
    doubt: str = ""

    def meets(self, accuracy: float) -> bool:
        """Tell whether the best estimate can be trusted to lie so near the exact energy."""
        return self.best_estimate_error is not None and self.best_estimate_error <= accuracy


def assess_energy(
    energy: float,
    shortfalls: Sequence[Shortfall],
    bound: Bound | None,
    *,
    is_pure: bool,
    pt2: Estimate | None = None,
) -> Assessment:
    """Judge a state's energy.

    Args:
        energy: Variational.
        shortfalls: Those of the rounds that led to the state, its own last.
        bound: What the screening found.
        is_pure: Whether the state has the wanted spin.
        pt2: Its correction, if that has been summed in full.
    """
    last = shortfalls[-1] if shortfalls and shortfalls[-1].energy == energy else None
    exact = (
        bound.energy if bound and bound.is_exact else energy - last.gain if last and last.is_exact else None
    )
    if exact is not None and (is_pure or exact < energy):
        return Assessment(max(0.0, energy - exact), min(exact, energy), _ROUNDING)
    if not is_pure:
        return _doubt("the state is mixed in spin.")
    if last is None or not last.size:
        return _doubt("the run has not come so far; `anqs resume` adds the estimate.")
    strain = (last.correlation + last.gain) * last.weight / last.gain if last.gain else 0.0
    gain, noise = (-pt2.value, pt2.error) if pt2 else (last.gain, last.noise)
    if last.weight > _MOST_LED_WEIGHT or strain > _MOST_STRAIN or gain < 0:
        return _doubt(f"the correlation is too strong for a second-order estimate. {_TRY}")
    slopes = _list_slopes(shortfalls)[-2:]
    is_steady = len(slopes) == 2 and all(_LEAST_SLOPE < slope < _MOST_SLOPE for slope in slopes)
    if last.lead >= LEAST_LEAD:
        doubt = _LED_DOUBT
    elif is_steady and last.weight < _MOST_SPREAD_WEIGHT:
        gain, doubt = max(1.0, sum(slopes) / 2) * gain, _SPREAD_DOUBT
    else:
        return _doubt(
            f"no determinant leads, and the second order can then be blind to most of what is missing. {_TRY}"
        )
    error = math.hypot(
        (doubt + _STRAIN_DOUBT * strain**2) * gain, 2 * noise, math.sqrt(_FINE_GAIN * gain), _ROUNDING
    )
    if bound and bound.energy < energy - gain - error:
        return _doubt(f"the screening found a state that is lower than the second order allows. {_TRY}")
    return Assessment(gain, energy - gain, error)


def advise_on_accuracy(accuracy: float, assessment: Assessment, shortfalls: Sequence[Shortfall]) -> list[str]:
    """Return a note on what more an accuracy would take, unless it is met."""
    if assessment.meets(accuracy):
        return []
    note = f"The accuracy of {1e3 * accuracy:.3g} mHa has not been reached"
    if assessment.best_estimate_error is None:
        return [f"{note}, as far as can be told."]
    note += f": the best estimate is good to {1e3 * assessment.best_estimate_error:.2g} mHa"
    if not shortfalls:  # The space was diagonalised whole, and only rounding is left.
        return [f"{note}."]
    earlier, last = shortfalls[max(0, len(shortfalls) - 3)], shortfalls[-1]
    if earlier.size >= last.size or not 0 < _LEAST_FALL * last.gain < earlier.gain:
        return [f"{note}. Give it more time, memory or --determinants."]
    power = math.log(last.size / earlier.size) / math.log(earlier.gain / last.gain)
    factor = math.exp(min(40, power * math.log(assessment.best_estimate_error / accuracy)))
    return [
        f"{note}. By the trend so far it takes about {factor * last.size:.1e} determinants, "
        f"{factor:.2g} times as many, and at least as much more time and memory."
    ]


def _list_slopes(shortfalls: Sequence[Shortfall]) -> list[float]:
    """Rounds too close together to tell are taken as one; a fall with none in the correction is infinite."""
    marks = list(shortfalls[-1:])
    for each in shortfalls[-2::-1]:
        if each.gain > _LEAST_FALL * marks[0].gain or marks[0].size > 2 * each.size:
            marks.insert(0, each)
    return [
        (before.energy - after.energy) / (before.gain - after.gain) if before.gain > after.gain else math.inf
        for before, after in pairwise(marks)
    ]


def _doubt(reason: str) -> Assessment:
    return Assessment(doubt=f"The error cannot be estimated: {reason}")
