"""What each outside determinant would gain, by Epstein-Nesbet perturbation theory, reduced on the device."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.device import Device
from anqs_dist.kernels.external import OutsideSearch
from anqs_dist.kernels.pairs import Array, PairSearch

# Keeps the estimate finite for a determinant whose diagonal element meets the state's energy.
_LEAST_GAP = 1e-6


class Expansion(NamedTuple):
    """A request for the terms above ``threshold`` that lead out of a state, to determinants in ``lots``.

    Attributes:
        n_best: How many of the determinants that gain most to return.
        n_bins: Into how many equal ranges of lots to split the sum of the gains.
    """

    determinants: np.ndarray
    coefficients: np.ndarray
    energy: float
    threshold: float
    lots: range
    salt: int = 0
    n_best: int = 0
    n_bins: int = 1


class Gains(NamedTuple):
    """The answer to an ``Expansion``, or to a part of it.

    Attributes:
        determinants: The best outside determinants.
        coefficients: Their coefficients, to first order.
        gains: How much each would lower the energy, to second order.
        corrections: For each bin, the second-order energy of all its determinants.
        n_found: The number of all outside determinants.
    """

    determinants: np.ndarray
    coefficients: np.ndarray
    gains: np.ndarray
    corrections: np.ndarray
    n_found: int


def weigh_outside(
    device: Device,
    outside: OutsideSearch,
    inside: PairSearch,
    request: Expansion,
    lots: range,
    max_bytes: int,
) -> Gains:
    """Answer the part of a request that lies in ``lots``."""
    xp = device.xp

    def weigh_chunks() -> Iterator[Gains]:
        state = xp.asarray(request.determinants), xp.asarray(request.coefficients)
        for determinants, numerators, drawn in outside.expand(
            *state, threshold=request.threshold, salt=request.salt, lots=lots, max_bytes=max_bytes
        ):
            if not len(determinants):
                continue
            gaps = inside.diagonal(determinants) - request.energy
            gaps = xp.where(xp.abs(gaps) < _LEAST_GAP, _LEAST_GAP, gaps)
            gains = xp.abs(numerators) ** 2 / gaps
            bins = (drawn - request.lots.start) * request.n_bins // len(request.lots)
            corrections = -xp.bincount(bins, gains, request.n_bins)
            gains = xp.abs(gains)
            best = _find_largest(gains, request.n_best, xp)
            arrays = determinants[best], -numerators[best] / gaps[best], gains[best], corrections
            yield Gains._make([*map(device.to_host, arrays), len(determinants)])

    total = Gains(
        request.determinants[:0], request.coefficients[:0], np.zeros(0), np.zeros(request.n_bins), 0
    )
    for chunk in weigh_chunks():
        total = merge_gains([total, chunk], request.n_best)
    return total


def merge_gains(parts: list[Gains], n_best: int) -> Gains:
    """Join the answers for disjoint ranges of lots."""
    determinants, coefficients, gains = (np.concatenate([part[k] for part in parts]) for k in range(3))
    best = _find_largest(gains, n_best, np)
    corrections = np.sum([part.corrections for part in parts], axis=0)
    return Gains(
        determinants[best], coefficients[best], gains[best], corrections, sum(p.n_found for p in parts)
    )


def _find_largest(values: Array, count: int, xp: Array) -> Array:
    if not 0 < count < len(values):
        return xp.arange(min(count, len(values)))
    return xp.argpartition(-values, count - 1)[:count]
