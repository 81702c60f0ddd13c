"""The Epstein-Nesbet second-order correction, and the extrapolation to where it vanishes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.external import HASHES
from anqs_dist.methods.sci.external import Expansion, weigh_external
from anqs_dist.methods.sci.subspace import Subspaces
from anqs_dist.methods.state import State

_BINS = 256
_PILOT_FRACTION = 1 / 256
_GROWTH = 3.0
_SMALL_STATE = 30_000


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 for an exact sum."""

    value: float
    error: float


def compute_pt2(spaces: Subspaces, state: State, *, seed: int, max_external: int = 20_000_000) -> Estimate:
    r"""Return :math:`\sum_a |\sum_i H_{ai} c_i|^2 / (E - H_{aa})` over the external determinants a.

    The sum is exact if there are about ``max_external`` of them at most. Otherwise the terms above a
    threshold are summed exactly, and what the weaker ones add is summed exactly over a random fraction of the
    a. That is unbiased, and the spread among random parts of the fraction gives the error.
    """

    def add_up(threshold: float, fraction: float) -> tuple[np.ndarray, int]:
        hashes = range(_BINS * max(1, round(fraction * HASHES / _BINS)))
        gains = weigh_external(spaces.worker, state, Expansion(threshold, hashes, seed, n_bins=_BINS))
        return gains.corrections, gains.n_found

    n_external = add_up(0.0, _PILOT_FRACTION)[1] / _PILOT_FRACTION
    if n_external <= max_external:
        return Estimate(float(add_up(0.0, 1.0)[0].sum()), 0.0)

    threshold = spaces.find_median(state) + 1e-12
    while add_up(threshold / _GROWTH, _PILOT_FRACTION)[1] / _PILOT_FRACTION < max_external:
        threshold /= _GROWTH
    fraction = max(1, round(max_external / n_external / 2 * HASHES / _BINS)) * _BINS / HASHES
    weak = add_up(0.0, fraction)[0] - add_up(threshold, fraction)[0]
    error = np.sqrt((1 - fraction) * _BINS * weak.var(ddof=1)) / fraction
    return Estimate(float(add_up(threshold, 1.0)[0].sum() + weak.sum() / fraction), float(error))


def estimate_gain(spaces: Subspaces, state: State) -> float:
    """Return, quickly and roughly, minus the correction of the strong terms alone."""
    is_small = spaces.count(state.determinants) <= _SMALL_STATE
    threshold = (0.03 if is_small else 0.3) * spaces.find_median(state)
    fraction = 1 if is_small else 8
    gains = weigh_external(spaces.worker, state, Expansion(threshold, range(HASHES // fraction)))
    return -fraction * float(gains.corrections.sum())


def extrapolate(energies: Sequence[float], corrections: Sequence[Estimate]) -> Estimate:
    """Fit the corrected energy as a line in the correction, weighted by its inverse square; read it at 0.

    The error is a guide and no standard error: a fifth of the distance extrapolated, as is usual in
    selected CI, with the statistical error added.
    """
    values, errors = np.array(corrections).T
    totals = np.array(energies) + values
    nearest = np.argmin(np.abs(values))
    if abs(values[nearest]) < 1e-9 or np.ptp(values) < 0.1 * abs(values[nearest]):
        return Estimate(float(totals[nearest]), float(abs(values[nearest])))
    weights = np.linalg.pinv(np.stack([1 / np.abs(values), np.sign(values)], axis=1))[0] / np.abs(values)
    shift = weights @ (totals - totals[nearest])
    return Estimate(
        float(totals[nearest] + shift), float(np.hypot(shift / 5, np.linalg.norm(weights * errors)))
    )
