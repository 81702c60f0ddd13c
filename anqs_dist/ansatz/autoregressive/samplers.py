"""Choosers that sample the network: without replacement, and with it as a baseline."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.fused.gumbel import run_fused_race
from anqs_dist.ansatz.autoregressive.fused.network import FusedNetwork
from anqs_dist.ansatz.autoregressive.gumbel import Runners, run_race
from anqs_dist.ansatz.autoregressive.network import Network
from anqs_dist.ansatz.autoregressive.tree import Prefixes
from anqs_dist.kernels.pairs import Array


class Span(NamedTuple):
    """The determinants from ``lower`` up to but without ``upper``, as qudit values; None is no bound."""

    lower: Sequence[int] | None = None
    upper: Sequence[int] | None = None


def make_key(*numbers: int) -> int:
    """Hash non-negative integers, such as a seed and an iteration, into the key of a sample's noise."""
    return int(np.random.SeedSequence(numbers).generate_state(1, np.uint64).view(np.int64)[0])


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
    """Chooses the determinants of a span that arrive by a deadline, at most about ``cap`` of the earliest.

    With an infinite deadline this is the paper's beam search.
    """

    def __init__(
        self, network: Network | FusedNetwork, *, key: int, deadline: float, cap: int, span: Span
    ) -> None:
        self._network, self._deadline, self._cap, self._cutter = network, deadline, cap, SpanCutter(span)
        self._race: Callable[..., Runners] = run_race if isinstance(network, Network) else run_fused_race
        root = network.upload(np.array([key]))
        self._runners = Runners(root, root, network.upload(np.zeros(1)), root)

    @property
    def scores(self) -> Array:
        """The leaves' times. The lowest K are the sample."""
        return self._runners.times

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        runners = self._race(
            prefixes, self._runners, self._network.transitions[prefixes.level], self._deadline
        )
        inside = self._cutter.cut(prefixes, runners.parents, runners.values)
        runners = Runners(*(column[inside] for column in runners))
        if len(runners.times) > self._cap:
            # No later prefix can hold one of the earliest leaves, here or further down.
            self._deadline = float(runners.times[runners.times.argsort()[self._cap - 1]])
            keep = runners.times <= self._deadline
            keep[0] = keep[-1] = True  # The cutter's edges must stay first and last.
            runners = Runners(*(column[keep] for column in runners))
        self._runners = runners
        return runners.parents, runners.values


class CountingSampler:
    """Chooses the distinct determinants among ``draws`` draws with replacement, without making each draw.

    A prefix's count is split among its children by binomials, one bit of the qudit at a time.
    """

    def __init__(self, network: Network, *, key: int, draws: float) -> None:
        self._counts = network.upload(np.array([draws], dtype=np.float64))
        self._transitions = network.transitions
        self._generator = torch.Generator(network.device).manual_seed(key)

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        allowed = self._transitions[prefixes.level].index_select(0, prefixes.states) >= 0
        counts, probabilities = (
            self._counts[:, None],
            prefixes.probabilities[prefixes.rows].double() * allowed,
        )
        while counts.shape[1] < probabilities.shape[1]:
            halves = probabilities.reshape(*counts.shape, 2, -1).sum(dim=3)
            chance = (halves[..., 0] / halves.sum(dim=2)).nan_to_num_(0.0)
            left = torch.binomial(counts, chance, generator=self._generator)
            counts = torch.stack([left, counts - left], dim=2).flatten(1)
        parents, values = torch.nonzero(counts, as_tuple=True)
        self._counts = counts[parents, values]
        return parents, values
