"""Sampling without replacement by Gumbel top-k (Kool, van Hoof and Welling, arXiv:1903.06059).

Each determinant's log-probability is perturbed by Gumbel noise, and the k largest are the sample. Here the
*score* is exp(-G) for the perturbed value G: an exponential variate of rate p(x), so the lowest win.

A prefix's score is the lowest among its determinants. Its child v, of conditional probability q_v, gets

    score(v) = score(prefix) + (t_v - min_w t_w) / p(prefix),    t_v exponential with the rate q_v.

So one child inherits the score, and the others lie above it by exponential variates of their own rates, as
that distribution has no memory. Dropping the prefixes above a *threshold* thus drops exactly the determinants
above it. The noise is a hash of the prefix, the same on every worker and on every walk down the tree.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.ansatz.autoregressive.tree import Prefixes, Tree
from anqs_dist.ansatz.interface import WaveFunction
from anqs_dist.kernels.pairs import Array

# Keeps scores finite in float64.
LEAST_LOG_PROBABILITY = -600.0


class Span(NamedTuple):
    """The determinants from ``lower`` up to but without ``upper``, as qudit values; None is no bound."""

    lower: Sequence[int] | None = None
    upper: Sequence[int] | None = None


class Perturbed(NamedTuple):
    """Prefixes with their noise: each one's parent and last qudit value, its score, and its hash in int64."""

    parents: Array
    values: Array
    scores: Array
    keys: Array


class Leaves(NamedTuple):
    """The determinants found in one span, in the device's arrays. Those of lowest score make the batch."""

    tree: Tree
    determinants: Array
    log_amplitudes: Array
    scores: Array


class AutoregressiveWaveFunction(WaveFunction, Protocol):
    """A wave function that can be sampled exactly. Its ``compute_gradient`` takes ``Leaves``."""

    def sample(self, span: Span, *, key: int, threshold: float, cap: int, learn: bool) -> Leaves:
        """Return a span's determinants up to a threshold, or about ``cap`` of the lowest if there are more.

        Args:
            span: Where to look.
            key: Of the noise, from ``make_key``.
            threshold: On the score. With an infinite one this is the paper's beam search.
            cap: Bounds the memory, however high the threshold.
            learn: Whether to keep the activations, without which the sample has no gradient.
        """


class _Network(Protocol):
    def upload(self, array: np.ndarray) -> Array: ...

    def perturb_children(self, prefixes: Prefixes, parents: Perturbed, threshold: float) -> Perturbed: ...


class SpanCutter:
    """Follows the two edges of a span down the tree. Only the first and last prefix can lie on them."""

    def __init__(self, span: Span) -> None:
        self._lower, self._upper = span

    def cut(self, prefixes: Prefixes, parents: Array, values: Array) -> slice:
        """Return which of the ordered children may lead into the span."""
        n_parents, n_values = len(prefixes.states), prefixes.probabilities.shape[1]
        level, start, stop = prefixes.level, 0, len(parents)

        def list_children(parent: int, near: slice) -> list[int]:
            return [
                v for p, v in zip(parents[near].tolist(), values[near].tolist(), strict=True) if p == parent
            ]

        if self._lower is not None:
            children = list_children(0, slice(n_values))
            start = sum(value < self._lower[level] for value in children)
            self._lower = self._lower if self._lower[level] in children else None
        if self._upper is not None:
            children = list_children(n_parents - 1, slice(-n_values, None))
            is_leaf = level + 1 == len(self._upper)
            stop -= sum(value > self._upper[level] - is_leaf for value in children)
            self._upper = self._upper if self._upper[level] in children else None
        return slice(start, max(start, stop))


class GumbelSampler:
    """The ``Chooser`` behind ``AutoregressiveWaveFunction.sample``."""

    def __init__(self, network: _Network, span: Span, *, key: int, threshold: float, cap: int) -> None:
        self._network = network
        self._threshold = threshold
        self._cap = cap
        self._cutter = SpanCutter(span)
        root = network.upload(np.array([key]))
        self._kept = Perturbed(root, root, network.upload(np.zeros(1)), root)

    @property
    def scores(self) -> Array:
        """Those of the leaves."""
        return self._kept.scores

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        children = self._network.perturb_children(prefixes, self._kept, self._threshold)
        inside = self._cutter.cut(prefixes, children.parents, children.values)
        children = Perturbed(*(column[inside] for column in children))
        if len(children.scores) > self._cap:
            # No prefix of a higher score can hold one of the lowest leaves, here or further down.
            self._threshold = float(children.scores[children.scores.argsort()[self._cap - 1]])
            keep = children.scores <= self._threshold
            keep[0] = keep[-1] = True  # The cutter's edges must stay first and last.
            children = Perturbed(*(column[keep] for column in children))
        self._kept = children
        return children.parents, children.values
