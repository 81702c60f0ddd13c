"""Metropolis chains over determinants: the moves, and a walk for any real wave function.

A move swaps the occupations of one or two pairs of spin orbitals, so it is its own inverse, and it is drawn
without regard to the configuration. The proposal is therefore symmetric, and accepting x -> y with the
probability min(1, |psi(y) / psi(x)|^power) gives detailed balance for |psi|^power.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.ansatz.interface import WaveFunction
from anqs_dist.kernels.couplings import FrozenRatios
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import GOLDEN, mix_words

# The part of each kind of move that is spread evenly over the pairs, so that every configuration is reached.
_UNIFORM_PART = 0.1


class Moves(NamedTuple):
    """A table from which moves are drawn uniformly. A likelier move has more rows.

    Attributes:
        swaps: Shape ``(moves, 4)``: two pairs of spin orbitals to swap. The pair (0, 0) swaps nothing.
        labels: Each spin orbital's irrep, shape ``(2 norb,)``, numbered so that XOR is the direct product.
            A move that would change the configuration's irrep is rejected.
    """

    swaps: Array
    labels: Array


class Walk(NamedTuple):
    """Markov chains after some Metropolis steps.

    Attributes:
        chains: Their packed configurations, shape ``(n, words)``.
        amplitudes: psi there, shape ``(n,)``.
        before: psi at the configurations where they began.
        accepted: How many moves each has accepted.
    """

    chains: Array
    amplitudes: Array
    before: Array
    accepted: Array


class SampledWaveFunction(WaveFunction, Protocol):
    """Real, unnormalised, and a function of packed particles, which also make its gradient's ``sample``."""

    def walk(self, moves: Moves, chains: Array, keys: Array, *, steps: int, power: float) -> Walk:
        """Try so many Metropolis moves towards |psi|^power. A chain's noise depends on its key alone."""

    def freeze(self, particles: Array) -> FrozenRatios:
        """Return cheap guesses at psi(y) / psi(x) for the excitations y of each x. They may all be 0."""


def list_moves(hopping: np.ndarray, exchange: np.ndarray, irreps: np.ndarray) -> Moves:
    """Tabulate hops of one particle, swaps of two whole orbitals, and a few pairs of independent hops.

    Hops, and half of the swaps, pick the orbitals p and q in proportion to ``|hopping[p, q]|``. The other
    swaps, which can exchange two spins, go by ``|exchange[p, q]|``.

    Args:
        hopping: Effective one-body integrals, shape ``(norb, norb)``. Only their ratios matter.
        exchange: The integrals (pq|qp), likewise.
        irreps: Each orbital's irrep, shape ``(norb,)``; all zero to conserve none.
    """
    rng = np.random.default_rng(0)
    pairs = np.transpose(np.triu_indices(len(hopping), 1))
    count = max(4096, 20 * len(pairs))

    def draw(matrix: np.ndarray, size: int) -> np.ndarray:
        strengths = np.abs(matrix[tuple(pairs.T)]) + 1e-30
        edges = np.cumsum((1 - _UNIFORM_PART) * strengths / strengths.sum() + _UNIFORM_PART / len(pairs))
        return 2 * pairs[np.searchsorted(edges, (np.arange(size) + 0.5) / size)]

    hops = [np.pad(draw(hopping, count) + spin, [(0, 0), (0, 2)]) for spin in (0, 1)]
    swaps = [np.tile(draw(matrix, count), 2) + np.array([0, 0, 1, 1]) for matrix in (hopping, exchange)]
    orbitals = rng.choice(pairs, (count // 2, 2))
    doubles = (2 * orbitals + rng.integers(2, size=(count // 2, 2, 1))).reshape(-1, 4)
    doubles = doubles[np.diff(np.sort(doubles)).all(axis=1)]  # Overlapping swaps would not undo themselves.
    return Moves(np.vstack([*hops, *swaps, doubles]).astype(np.int16), np.repeat(irreps, 2).astype(np.int64))


def walk_together(
    evaluate: Callable[[Array], Array],
    xp: ModuleType,
    moves: Moves,
    chains: Array,
    keys: Array,
    *,
    steps: int,
    power: float,
) -> Walk:
    """Do ``SampledWaveFunction.walk`` in array code, with one move of all chains at a time."""
    before = amplitudes = evaluate(chains)
    accepted = xp.zeros(len(keys), np.int64)
    words = xp.arange(chains.shape[1])
    # Everything that does not depend on the chains is drawn for all steps at once.
    noise = mix_words(keys + xp.arange(1, steps + 1, dtype=np.uint64)[:, None] * GOLDEN)
    drawn = (noise % np.uint64(len(moves.swaps))).astype(np.int64)
    qubits = moves.swaps[drawn].astype(np.int64)[..., None]
    bits = (qubits >> 6 == words).astype(np.uint64) << (qubits & 63).astype(np.uint64)
    masks = bits[:, :, ::2] ^ bits[:, :, 1::2]
    irreps = moves.labels[qubits[..., 0]]
    irreps = irreps[:, :, ::2] ^ irreps[:, :, 1::2]
    # For a uniform u, Metropolis accepts if |psi(y) / psi(x)| > u^(1 / power).
    thresholds = ((mix_words(noise) >> np.uint64(11)).astype(np.float64) * 2.0**-53) ** (1 / power)
    for mask, irrep, threshold in zip(masks, irreps, thresholds, strict=True):
        # A swap acts only if just one of its two spin orbitals is occupied.
        acts = xp.bitwise_count(chains[:, None] & mask).sum(axis=2) == 1
        trials = chains ^ (mask * acts[:, :, None]).sum(axis=1)
        changes = irrep * acts
        trial_amplitudes = evaluate(trials)
        taken = abs(trial_amplitudes) > threshold * abs(amplitudes)
        taken &= acts.any(axis=1) & (changes[:, 0] == changes[:, 1])
        chains = xp.where(taken[:, None], trials, chains)
        amplitudes = xp.where(taken, trial_amplitudes, amplitudes)
        accepted += taken
    return Walk(chains, amplitudes, before, accepted)
