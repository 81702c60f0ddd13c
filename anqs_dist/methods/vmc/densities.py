"""Density matrices of a sampled state, from the frozen ratios and a random sample of their errors.

The local value of a+(a) a(i) at x is psi(y) / psi(x) for the excitation y from i to a, with its fermionic
sign; and likewise for two particles. As in the local energy, the frozen guess stands for every y, and a few
couplings correct it without bias. All matrices are the particles' until ``convert_holes``.

Errors come from ``N_GROUPS`` groups of chains, which are independent of each other.
"""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.couplings import Couplings, FrozenRatios
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import sum_by_position
from anqs_dist.methods.vmc.sampler import MetropolisSampler, Samples

N_GROUPS = 16
"""Chain c is in the group c % 16."""


class _Ratios(NamedTuple):
    """``FrozenRatios`` over all spin orbitals, and the single excitations once they are corrected.

    Attributes:
        singles: T at ``[x, spin of i, spin of a, orbital of i, orbital of a]``; 0 unless i is occupied.
        pairs: E, at the last four of those indices.
        corrected: The local values of a+(a) a(i) at ``[x, spin, orbital of i, orbital of a]``, for a != i.
        occupations: At ``[x, spin, orbital]``.
    """

    singles: Array
    pairs: Array
    corrected: Array
    occupations: Array


def sum_one_particle(
    sampler: MetropolisSampler, samples: Samples, couplings: Couplings, corrections: Array
) -> Array:
    """Return each group's weighted sums of the density matrix of each spin, and of the spin correlations.

    The shape is ``(N_GROUPS, 3, norb, norb)``. With m_p = (n_p,up - n_p,down) / 2, the local S_p . S_q is
    m_p m_q less half the exchange of the two spins, and m_p^2 + |m_p| for p = q. An exchange is counted whole
    at one of (p, q) and (q, p), so the caller must symmetrise.
    """
    xp, norb, n = sampler.xp, sampler.norb, len(samples.weights)
    singles, pairs, corrected, occupations = _spread_ratios(sampler, samples, couplings, corrections)
    # Spin up goes from p to q, and spin down from q to p.
    own = xp.diagonal(pairs[0, 1])
    direct = singles[:, 0, 0] * singles[:, 1, 1].swapaxes(1, 2) / (own[:, None] * own)
    crossed = xp.diagonal(singles[:, 0, 1], axis1=1, axis2=2)[:, :, None] / (pairs[0, 0] * pairs[1, 1])
    crossed = crossed * xp.diagonal(singles[:, 1, 0], axis1=1, axis2=2)[:, None]
    i, _, j, _ = couplings.moves.T.astype(np.int64)
    places = (couplings.sources * norb + (i >> 1)) * norb + (j >> 1)
    drawn = sum_by_position(corrections * couplings.mark_exchanges(), places, n * norb**2, xp)
    exchanges = pairs[0, 1] * pairs[1, 0] * (direct - crossed) + drawn.reshape(n, norb, norb)
    moments, unit = (occupations[:, 0] - occupations[:, 1]) / 2, xp.eye(norb)
    correlations = moments[:, :, None] * moments[:, None] + abs(moments)[:, None] * unit - exchanges
    local = xp.concatenate([corrected + occupations[:, :, None] * unit, correlations[:, None]], axis=1)
    members = samples.chains.numbers.astype(np.int64) % N_GROUPS == xp.arange(N_GROUPS)[:, None]
    return ((members * samples.weights) @ local.reshape(n, 3 * norb**2)).reshape(N_GROUPS, 3, norb, norb)


def sum_two_particle(
    sampler: MetropolisSampler, samples: Samples, couplings: Couplings, corrections: Array
) -> Array:
    """Return weighted sums over some samples, as one flat vector for ``finish_two_particle``.

    Each double excitation's guess is a product of two T, times factors E that do not depend on x. So its sum
    over the samples is a matrix product.
    """
    xp, norb, weights = sampler.xp, sampler.norb, samples.weights
    singles, pairs, corrected, occupations = _spread_ratios(sampler, samples, couplings, corrections)

    def multiply(left: Array, right: Array) -> Array:
        left, right = (each.reshape(len(weights), each.shape[1] * each.shape[-1]) for each in (left, right))
        return ((left.T * weights) @ right).reshape(norb, norb, norb, -1)

    # The indices are i, a, j, b: a particle of the first spin goes from i to a, and one of the second from j
    # to b.
    blocks, halves = [], corrected + occupations[:, :, None] * xp.eye(norb) / 2
    for first, second in ((0, 0), (0, 1), (1, 1)):
        between, unit = pairs[first, second], xp.eye(norb)
        block = multiply(singles[:, first, first], singles[:, second, second])
        block /= between[None, :, :, None] * between[:, None, None]
        if first != second:
            crossed = multiply(singles[:, 0, 1], singles[:, 1, 0]).transpose(0, 3, 2, 1)
            block -= crossed / (pairs[0, 0][:, :, None, None] * pairs[1, 1])
        block *= between[:, None, :, None] * between[:, None]
        # A particle that stays where it is only counts.
        block += multiply(halves[:, first], occupations[:, second, :, None]) * unit
        block += (multiply(halves[:, second], occupations[:, first, :, None]) * unit).transpose(2, 3, 0, 1)
        blocks.append(block.ravel())

    moves = couplings.moves.T.astype(np.int64)
    # Spin up comes first. A pair of equal spins is also counted the other way round, when it is symmetrised.
    i, a, j, b = xp.where(moves[0] & 1 > moves[2] & 1, xp.roll(moves, 2, axis=0), moves)
    places = (i & 1) + (j & 1)
    for qubit in (i, a, j, b):
        places = places * norb + (qubit >> 1)
    values = corrections * weights.take(couplings.sources) * (moves[2] != moves[3]) * (2 - (i ^ j) % 2)
    two = xp.concatenate(blocks) + sum_by_position(values, places, 3 * norb**4, xp)
    one = weights @ (corrected + occupations[:, :, None] * xp.eye(norb)).reshape(len(weights), 2 * norb**2)
    return xp.concatenate([weights.sum(keepdims=True), one, two])


def finish_two_particle(sums: np.ndarray, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """From the sums of ``sum_two_particle`` to the means ``(dm1a, dm1b)`` and ``(dm2aa, dm2ab, dm2bb)``."""
    one, two = np.split(sums[1:] / sums[0], [2 * norb**2])
    one, two = one.reshape(2, norb, norb), two.reshape(3, *(norb,) * 4)
    for block in two[::2]:
        block[:] = (block + block.transpose(2, 3, 0, 1)) / 2
        block[:] = block - block.swapaxes(1, 3)
    return (one + one.swapaxes(1, 2)) / 2, (two + two.transpose(0, 2, 1, 4, 3)) / 2


def convert_holes(one: np.ndarray, two: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the holes' density matrices to the electrons'. Both have the same cumulant."""

    def build_product(dm1s: np.ndarray) -> np.ndarray:
        blocks = np.array([np.multiply.outer(dm1s[s], dm1s[t]) for s, t in ((0, 0), (0, 1), (1, 1))])
        blocks[::2] -= blocks[::2].swapaxes(2, 4).copy()
        return blocks

    electrons = np.eye(one.shape[1]) - one
    return electrons, two - build_product(one) + build_product(electrons)


def _spread_ratios(
    sampler: MetropolisSampler, samples: Samples, couplings: Couplings, corrections: Array
) -> _Ratios:
    xp, norb, n = sampler.xp, sampler.norb, len(samples.weights)
    frozen = FrozenRatios(*(each[..., :norb] for each in samples.frozen))
    # An occupied spin orbital's place among the particles is the number of those below it.
    places = xp.maximum(xp.cumsum(samples.occupations, axis=1).astype(np.int64) - 1, 0)
    singles = frozen.singles[xp.arange(n)[:, None], places] * samples.occupations[:, :, None, None]
    singles = singles.reshape(n, norb, 2, 2, norb).transpose(0, 2, 3, 1, 4)
    i, a, j, b = couplings.moves.T.astype(np.int64)
    positions = ((2 * couplings.sources + (i & 1)) * norb + (i >> 1)) * norb + (a >> 1)
    drawn = sum_by_position(corrections * (j == b), positions, 2 * n * norb**2, xp).reshape(n, 2, norb, norb)
    return _Ratios(
        singles,
        frozen.pairs.astype(np.float64).reshape(norb, 2, 2, norb).transpose(1, 2, 0, 3),
        xp.stack([singles[:, 0, 0], singles[:, 1, 1]], axis=1) + drawn,
        samples.occupations.reshape(n, norb, 2).swapaxes(1, 2),
    )
