"""How far a variational energy probably lies above the exact one, and when that cannot be told.

The estimate is the Epstein-Nesbet second-order correction (PT2), a sum over the external determinants a:

    E - E_exact ~ gain = sum_a |<a|H|psi>|^2 / (H_aa - E),    weight = sum_a |<a|H|psi> / (H_aa - E)|^2.

The weight is the squared norm of the first-order wave function, and must be small. PT2 sees only the
determinants that couple to psi. In a single-reference state, where one determinant *leads*, that is nearly
all that is missing. In a multireference state whole families may be out of its sight. It is then believed
only if it has been right: from round to round, E must have fallen by about as much as the gain.

The limits here are rules fitted to cases with known answers, which ``benchmarks/calibration.py`` runs.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from anqs_dist.methods.roots.block import Block, Root
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.screening import Bound
from anqs_dist.methods.sci.shortfall import Shortfall

LEAST_LEAD = 0.5
"""A determinant leads if it has this part of the weight."""

# The most that the first-order weight may be: in any state, and in a multireference one.
_MOST_WEIGHT = 0.3
_MOST_MULTIREFERENCE_WEIGHT = 0.003
# PT2 takes external determinants as uncorrelated, and so as too high by the whole correlation energy. The
# *strain* is that energy over the mean denominator, gain / weight. It is 0.05 in N2, 0.2 in Cr2, and 0.3 in a
# stretched H30.
_MOST_STRAIN = 0.26
# The limits on the slope of E against the gain, which is 1 where PT2 is exact.
_LEAST_SLOPE, _MOST_SLOPE = 0.5, 2.0
# The factor by which the gain must fall between two rounds for them to show a trend.
_LEAST_FALL = 1.5
# The gain's relative error in either kind of state, and the factor on strain^2 that is added to it.
_SINGLE_REFERENCE_ERROR = 0.2
_MULTIREFERENCE_ERROR = 0.5
_STRAIN_ERROR = 12.0
# In hartree. Corrections smaller than this often miss a few determinants that matter as much.
_FINE_GAIN = 5e-5
# So many determinants of a root lead together if they have this part of the weight; see benchmarks/roots.py.
_FEW, _LEAST_JOINT_LEAD = 4, 0.7
_ROUNDING = 1e-8
_ADVICE = "Try --method sci with more --determinants, or --method vmc."


class Assessment(NamedTuple):
    """An estimate of the exact energy, in hartree. Its three figures are None if there is none.

    Attributes:
        estimated_error: How far the variational energy probably lies above the exact one.
        best_estimate: The variational energy less that. It is not variational.
        best_estimate_error: The uncertainty of that; no bound.
        doubt: Why there is no estimate, as a note for the user; else empty.
    """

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
    """Estimate the exact energy as E - gain, or say why PT2 cannot be trusted.

    For the relative error r and the gain's statistical noise, the estimate's uncertainty is

        error^2 = ((r + 12 strain^2) gain)^2 + (2 noise)^2 + gain * 0.05 mHa.

    In a multireference state the gain is first multiplied by the recent slope of E against it, if over 1.

    Args:
        energy: The variational energy E, in hartree.
        shortfalls: The quick PT2 estimates of the rounds that led to the state, its own last.
        bound: The variational energy that the screening of sectors found, if any.
        is_pure: Whether the state has the wanted spin.
        pt2: Its correction, if that has been summed in full. It then replaces the quick one.
    """
    last = shortfalls[-1] if shortfalls and shortfalls[-1].energy == energy else None
    exact = (
        bound.energy if bound and bound.is_exact else energy - last.gain if last and last.is_exact else None
    )
    if exact is not None and (is_pure or exact < energy):
        return Assessment(max(0.0, energy - exact), min(exact, energy), _ROUNDING)
    if not is_pure:
        return _decline("the state is mixed in spin.")
    if last is None or not last.size:
        return _decline("the run has not come so far; `anqs resume` adds the estimate.")
    strain = (last.correlation + last.gain) * last.weight / last.gain if last.gain else 0.0
    gain, noise = (-pt2.value, pt2.error) if pt2 else (last.gain, last.noise)
    if last.weight > _MOST_WEIGHT or strain > _MOST_STRAIN or gain < 0:
        return _decline(f"the correlation is too strong for a second-order estimate. {_ADVICE}")
    slopes = _list_slopes(shortfalls)[-2:]
    is_steady = len(slopes) == 2 and all(_LEAST_SLOPE < slope < _MOST_SLOPE for slope in slopes)
    if last.lead >= LEAST_LEAD:
        relative_error = _SINGLE_REFERENCE_ERROR
    elif is_steady and last.weight < _MOST_MULTIREFERENCE_WEIGHT:
        gain *= max(1.0, sum(slopes) / 2)
        relative_error = _MULTIREFERENCE_ERROR
    else:
        return _decline(
            "no determinant leads, and the second order can then be blind to most of what is missing. "
            + _ADVICE
        )
    relative_error += _STRAIN_ERROR * strain**2
    error = math.hypot(relative_error * gain, 2 * noise, math.sqrt(_FINE_GAIN * gain), _ROUNDING)
    if bound and bound.energy < energy - gain - error:
        return _decline(f"the screening found a state that is lower than the second order allows. {_ADVICE}")
    return Assessment(gain, energy - gain, error)


def assess_root(block: Block, root: Root) -> Assessment:
    """Judge the energy of one of several roots, as ``assess_energy`` does.

    Symmetry makes many excited states an even mixture of two determinants or more. That is no sign of strong
    correlation, so here a few determinants may lead together.
    """
    (*earlier, last), state = root.shortfalls, root.state
    if (weight := float(np.sort(np.abs(state.coefficients) ** 2)[-_FEW:].sum())) >= _LEAST_JOINT_LEAD:
        last = last._replace(lead=weight)
    bound = next((Bound(each.energy, is_exact=True) for each in earlier if each.is_exact), None)
    is_pure = block.spin.is_pure(state)
    return assess_energy(state.energy, [*earlier, last], bound, is_pure=is_pure, pt2=root.pt2)


def advise_on_accuracy(accuracy: float, assessment: Assessment, shortfalls: Sequence[Shortfall]) -> list[str]:
    """Return a note on what more an accuracy would take; or none, if it is met.

    The error is taken to fall as the gain does, and that as a power of the number of determinants, fitted
    over the last three rounds.

    Args:
        accuracy: The wanted error, in hartree.
        assessment: That of the final state.
        shortfalls: The quick PT2 estimates of the rounds, in order.
    """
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
    """Return the fall of E over the fall of the gain between rounds; infinite where the gain did not fall.

    Rounds that are too close in both gain and size are taken as one.
    """
    marks = list(shortfalls[-1:])
    for each in shortfalls[-2::-1]:
        if each.gain > _LEAST_FALL * marks[0].gain or marks[0].size > 2 * each.size:
            marks.insert(0, each)
    return [
        (before.energy - after.energy) / (before.gain - after.gain) if before.gain > after.gain else math.inf
        for before, after in pairwise(marks)
    ]


def _decline(reason: str) -> Assessment:
    return Assessment(doubt=f"The error cannot be estimated: {reason}")
