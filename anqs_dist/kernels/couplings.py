"""An unbiased random sample of the off-diagonal elements in each row of an operator, for local energies.

The local energy of a determinant x is sum_y H_xy psi(y) / psi(x). A coupling H_xy is kept with the
probability P = min(1, |H_xy| R / epsilon), and then counts as H_xy / P, so the sum keeps its mean. R is a
guess at |psi(y) / psi(x)|: each orbital has an importance g, and each particle that goes from
p to r brings a factor g_r / g_p. Particles are electrons or holes; see `StringTables`.

The draw is by systematic sampling: the probabilities of one particle's or one pair's excitations are laid end
to end, and those are kept that hold one of the points u, u + 1, u + 2, ... for a random u in [0, 1). So the
double excitations that are not kept cost nothing.
"""

from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.excitations import list_excitations
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.tables import StringTables

UNIT = 1 << 32
"""Probability 1. Probabilities are integers on this scale, so that their running sums are exact."""


class SampledOperator(NamedTuple):
    """The off-diagonal part of an operator on particles, with the probability of each double excitation.

    Attributes:
        thresholds: epsilon g_p / g_r at ``[p, r]``. A single excitation this strong is always kept.
        h1: As in `StringTables`; empty if there are no single excitations.
        same_spin: As in `StringTables`; empty if single excitations do not depend on the other particles.
        other_spin: Likewise.
        starts: As in `ExcitationLists`; empty if there are no double excitations.
        targets: Likewise.
        weights: Each double excitation's element over its probability, shape ``(doubles,)``.
        edges: The running sum of those probabilities from 0, in ``UNIT``; int64, shape ``(doubles + 1,)``.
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
    """The couplings that were kept, one in each row of these arrays.

    Attributes:
        sources: The position in the batch of the determinant x, int32.
        reached: The particles of the determinant y, packed, shape ``(couplings, words)``.
        weights: H_xy over its probability.
        hops: ``n_qubits * i + a`` in int32, if the first particle goes from qubit i to qubit a.
    """

    sources: Array
    reached: Array
    weights: Array
    hops: Array


class CouplingSampler(Protocol):
    """Draws the couplings of one operator on one device."""

    def __call__(self, particles: Array, keys: Array) -> Couplings:
        """Draw for determinants given as packed particles, shape ``(n, words)``.

        Each has a uint64 key, the seed on which alone its random numbers depend.
        """


def list_doubles(tables: StringTables) -> tuple[np.ndarray, ...]:
    """Return the ``starts``, ``targets`` and ``elements`` of the Hamiltonian's `ExcitationLists`."""
    return list_excitations(tables)[:3]


def prepare_operator(
    threshold: float,
    importances: np.ndarray,
    *,
    singles: tuple[np.ndarray, ...] = (),
    doubles: tuple[np.ndarray, ...] = (),
) -> SampledOperator:
    """Work out the probabilities with which an operator's couplings are kept.

    Args:
        threshold: epsilon, in the operator's unit. A smaller one keeps more couplings, with less noise.
        importances: The g of each orbital, positive, shape ``(norb,)``.
        singles: ``(h1, same_spin, other_spin)`` as in `StringTables`, or ``(h1,)``, or nothing.
        doubles: ``(starts, targets, elements)`` as from `list_doubles`, or nothing.
    """
    blank = np.zeros((0, 0, 0))
    h1, same_spin, other_spin = (*(singles or [np.zeros((0, 0))]), blank, blank)[:3]
    starts, targets, elements = doubles or (np.zeros(0, np.int64), np.zeros(0, np.uint32), np.zeros(0))
    p, q, r, s = _list_orbitals(starts, targets, len(importances))
    strengths = np.abs(elements) * importances[r] * importances[s] / (importances[p] * importances[q])
    probabilities = np.ceil(UNIT * np.minimum(1, strengths / threshold)).astype(np.int64)
    thresholds = threshold * importances[:, None] / importances
    edges = np.concatenate([[0], np.cumsum(probabilities)])
    return SampledOperator(
        thresholds, h1, same_spin, other_spin, starts, targets, elements * UNIT / probabilities, edges
    )


def _list_orbitals(starts: np.ndarray, targets: np.ndarray, norb: int) -> tuple[np.ndarray, ...]:
    """Return for each double excitation its orbitals p, q, r and s."""
    lists = np.repeat(np.arange(len(starts[1:])), np.diff(starts))
    return *np.unravel_index(lists, (2, norb, norb))[1:], targets >> 16, targets & 0xFFFF
