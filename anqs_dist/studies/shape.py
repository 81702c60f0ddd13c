"""The shape of a curve: its minimum, and points that break its smoothness."""

from dataclasses import dataclass

import numpy as np

from anqs_dist.solver.settings import CHEMICAL_ACCURACY

# A kink stands off its neighbours' predictions by this many times their own disagreement.
_MARGIN = 3.0


@dataclass(frozen=True)
class Minimum:
    """The bottom of a well, from a spline through the points. It is an estimate, and no upper bound.

    Attributes:
        depth: How far it lies below the point with the largest coordinate, in hartree.
    """

    position: float
    energy: float
    depth: float


def find_minimum(positions: np.ndarray, energies: np.ndarray, *, is_length: bool) -> Minimum | None:
    """Return the lowest minimum, or None if the lowest point is an end. Positions must rise."""
    from scipy.interpolate import CubicSpline

    lowest = int(np.argmin(energies))
    if lowest in (0, len(energies) - 1):
        return None
    abscissae = _straighten(positions, is_length)
    spline = CubicSpline(abscissae, energies)
    turns = spline.derivative().roots(extrapolate=False)
    near = turns[(turns > abscissae[lowest - 1]) & (turns < abscissae[lowest + 1])]
    bottom = min([abscissae[lowest], *near], key=spline)
    energy = float(spline(bottom))
    position = float(np.exp(bottom) if is_length else bottom)
    return Minimum(position, energy, float(energies[-1]) - energy)


def find_kinks(positions: np.ndarray, energies: np.ndarray, *, is_length: bool) -> dict[int, float]:
    """Return the indices of the points that lie off the curve through the others, and by how much.

    A point is off if polynomials through its neighbours miss it by more than chemical accuracy plus three
    times their own spread. The worst is set aside before the rest are judged, since it spoils its neighbours'
    predictions. It takes six points.

    Args:
        positions: Rising, shape ``(n,)``.
        energies: In hartree, in the same shape.
        is_length: Whether the positions are lengths, and are then interpolated in their logarithm.
    """
    abscissae, kept, kinks = _straighten(positions, is_length), list(range(len(energies))), {}
    while len(kept) >= 6:
        verdicts = {place: _judge_point(abscissae, energies, kept, place) for place in kept}
        worst = max(kept, key=lambda place: verdicts[place][0])
        if verdicts[worst][0] <= 1:
            break
        kinks[worst] = verdicts[worst][1]
        kept.remove(worst)
    return kinks


def _straighten(positions: np.ndarray, is_length: bool) -> np.ndarray:
    """A bond's energy is much nearer to a polynomial in the logarithm of its length."""
    return np.log(positions) if is_length else positions


def _judge_point(
    abscissae: np.ndarray, energies: np.ndarray, kept: list[int], place: int
) -> tuple[float, float]:
    """Return a point's offset from its neighbours' polynomials: over what is allowed, and in hartree."""
    others, rank = [other for other in kept if other != place], kept.index(place)
    predictions = []
    for count, n_before in ((5, 2), (5, 3), (4, 2), (3, 1), (3, 2)):
        start = min(max(rank - n_before, 0), len(others) - count)
        chosen = others[start : start + count]
        predictions.append(np.polyfit(abscissae[chosen] - abscissae[place], energies[chosen], count - 1)[-1])
    if rank in (0, len(others)):  # Extrapolation is trusted only as far as the curve is flat.
        predictions.append(energies[others[min(rank, len(others) - 1)]])
    offset = float(energies[place] - np.median(predictions))
    return abs(offset) / (CHEMICAL_ACCURACY + _MARGIN * float(np.ptp(predictions))), offset
