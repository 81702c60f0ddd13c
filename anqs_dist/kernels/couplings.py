r"""A random few of the couplings of each configuration, weighted so that their sum is unbiased.

A coupling :math:`H_{xy}` is kept with the probability :math:`p = \min(1, |H_{xy}| \hat r / \epsilon)`, and
then counts as :math:`H_{xy} / p`. Here :math:`\hat r` is a guess at :math:`|\psi(y) / \psi(x)|`: each
particle that moves brings the *appeal* of its new orbital over that of its old one.

The choice is systematic: the probabilities of one particle's or one pair's excitations are laid end to end,
and a comb of unit spacing is put on them at a random offset. So the double excitations that are not kept
cost nothing.
"""

from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.excitations import list_excitations
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.tables import StringTables

UNIT = 1 << 32
"""Probability 1, in the fixed point that makes the comb exact."""


class SampledOperator(NamedTuple):
    """The off-diagonal part of an operator on particles, as ``StringTables`` and ``ExcitationLists`` hold it.

    Attributes:
        thresholds: Epsilon over the guess, for a particle that goes from orbital p to r.
        h1: Empty if there are no single excitations.
        same_spin, other_spin: Empty if those do not depend on the other particles.
        weights: Each double excitation's element over its probability.
        edges: The sum of the probabilities before each double excitation, and of all.
    """

    thresholds: np.ndarray
    h1: np.ndarray
    same_spin: np.ndarray
    other_spin: np.ndarray
    starts: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    edges: np.ndarray


class Couplings(NamedTuple):
    """Those that were kept.

    Attributes:
        sources: The row of the configuration that each leaves, int32.
        reached: The packed configuration that it reaches.
        weights: Its element over its probability.
        hops: ``n_qubits * i + a`` in int32, if its first particle goes from qubit i to qubit a.
    """

    sources: Array
    reached: Array
    weights: Array
    hops: Array


class CouplingSampler(Protocol):
    """Draws the couplings of one operator on one device."""

    def __call__(self, particles: Array, keys: Array) -> Couplings:
        """Take packed configurations, and for each the uint64 key on which alone its draw depends."""


def list_doubles(tables: StringTables) -> tuple[np.ndarray, ...]:
    """Return the first three of ``ExcitationLists``."""
    return list_excitations(tables)[:3]


def prepare_operator(
    threshold: float,
    appeals: np.ndarray,
    *,
    singles: tuple[np.ndarray, ...] = (),
    doubles: tuple[np.ndarray, ...] = (),
) -> SampledOperator:
    """Take ``h1`` with or without the spectators' terms, and lists like those of ``list_doubles``."""
    blank = np.zeros((0, 0, 0))
    h1, same_spin, other_spin = (*(singles or [np.zeros((0, 0))]), blank, blank)[:3]
    starts, targets, elements = doubles or (np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0))
    p, q, r, s = _list_orbitals(starts, targets, len(appeals))
    strengths = np.abs(elements) * appeals[r] * appeals[s] / (appeals[p] * appeals[q])
    chances = np.ceil(UNIT * np.minimum(1, strengths / threshold)).astype(np.int64)
    thresholds = threshold * appeals[:, None] / appeals
    edges = np.concatenate([[0], np.cumsum(chances)])
    return SampledOperator(
        thresholds, h1, same_spin, other_spin, starts, targets, elements * UNIT / chances, edges
    )


def _list_orbitals(starts: np.ndarray, targets: np.ndarray, norb: int) -> tuple[np.ndarray, ...]:
    """Return for each double excitation its orbitals p, q, r and s."""
    lists = np.repeat(np.arange(len(starts[1:])), np.diff(starts))
    return *np.unravel_index(lists, (2, norb, norb))[1:], targets >> 16, targets & 0xFFFF
