"""One worker's shard of a batch: it samples in its spans of the prefix tree, and back-propagates there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import Leaves, Span
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.ansatz.interface import WaveFunction
from anqs_dist.kernels.pairs import Array
from anqs_dist.parallel.selection import select_lowest
from anqs_dist.parallel.worker import Worker

if TYPE_CHECKING:
    from anqs_dist.ansatz.autoregressive.portable import TorchWaveFunction

# An amplitude is never smaller than about this, so that its square is not zero.
_LEAST_LOG_MODULUS = -300.0
# The bookkeeping of a prefix, in units of one row's way through the network and back.
_PREFIX_COST = 0.05
# A span offers about so many determinants to cut at, for each part that it may be cut into.
_LANDMARKS = 64


class Draw(NamedTuple):
    """The coordinator's order to one worker.

    Attributes:
        samples: The size of the whole batch.
        key: Of the noise.
        spans: The ranges of the prefix tree to look in, one for each thread.
        threshold: On the scores, when sampling without replacement.
        draws: If not None, sample with replacement so many times instead, on the first worker alone.
    """

    samples: int
    key: int
    spans: Sequence[Span] = ()
    threshold: float = math.inf
    draws: float | None = None


class SpanCost(NamedTuple):
    """What a span cost, by count, and some of its determinants, evenly spaced, at which it could be cut."""

    cost: float
    landmarks: np.ndarray


class Survey(NamedTuple):
    """What a worker tells the coordinator of a draw.

    Attributes:
        n_found: The determinants of all workers. If they are too few, there is no batch.
        last_score: The highest in the batch.
        spans: This worker's spans that are not empty; none if the tree is not cut.
    """

    n_found: int
    last_score: float
    spans: list[SpanCost]


@dataclass(frozen=True)
class Batch:
    """This worker's distinct determinants, in the order of the prefix tree.

    Attributes:
        determinants: Shape ``(n, words)``.
        amplitudes: The network's, complex, and not normalised over the batch.
        size: The number of determinants on all workers.
        chosen: Their positions among this worker's leaves.
        leaves: Each thread's.
        wave_function: The implementation that found them.
    """

    determinants: Array
    amplitudes: Array
    size: int
    chosen: Array
    leaves: list[Leaves]
    wave_function: WaveFunction


class Sampler:
    """A network on one worker."""

    def __init__(self, worker: Worker, ansatz: AutoregressiveAnsatz, parameters: Array) -> None:
        self._group = worker.group
        self._team = worker.team
        self._ansatz = ansatz
        self._wave_function = ansatz.build(worker.device)
        self.load(parameters)

    def load(self, parameters: Array) -> None:
        """Take new parameters, on the device."""
        self._parameters = parameters
        self._wave_function.load(parameters)

    def load_torch(self) -> "TorchWaveFunction":
        """Return the same network in torch, which the paper's baselines need."""
        self._in_torch.load(self._parameters)
        return self._in_torch

    def draw(self, draw: Draw, *, learn: bool) -> tuple[Survey, Batch | None]:
        """Sample with the other workers. Activations are kept only if the network is to ``learn``."""
        group, xp = self._group, self._group.device.xp
        wave_function: WaveFunction = self._wave_function
        if draw.draws is not None:
            wave_function = in_torch = self.load_torch()

        def walk(span: Span) -> Leaves:
            if draw.draws is None:
                cap = draw.samples + draw.samples // 4
                found = self._wave_function.sample(
                    span, key=draw.key, threshold=draw.threshold, cap=cap, learn=learn
                )
            else:
                found = in_torch.sample_with_replacement(key=draw.key, draws=draw.draws * (group.rank == 0))
            return found

        def join(pieces: list[Array]) -> Array:
            return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces)

        leaves = self._team.map(walk, draw.spans or [Span()])
        scores = join([each.scores for each in leaves])
        chosen, last_score, n_found = select_lowest(group, scores, draw.samples)
        parts = group.size * len(draw.spans)
        spans = [self._measure(each, parts / n_found) for each in leaves if parts > 1 and len(each.scores)]
        survey = Survey(n_found, last_score, spans)
        if n_found < draw.samples:
            return survey, None
        own = join([each.determinants for each in leaves]).take(chosen, axis=0)
        amplitudes = join([each.log_amplitudes for each in leaves]).take(chosen)
        xp.maximum(amplitudes.real, _LEAST_LOG_MODULUS, out=amplitudes.real)
        self._team.map(lambda part: xp.exp(part, out=part), xp.array_split(amplitudes, len(leaves)))
        return survey, Batch(own, amplitudes, draw.samples, chosen, leaves, wave_function)

    def differentiate(self, batch: Batch, coefficients: Array) -> Array:
        """Return this worker's addition to the gradient, given a coefficient for each of its determinants."""
        ends = np.cumsum([len(each.scores) for each in batch.leaves]).tolist()
        of_leaves = self._group.device.xp.zeros(
            ends[-1], dtype=np.result_type(self._ansatz.dtype, np.complex64)
        )
        of_leaves[batch.chosen] = coefficients

        def walk_back(job: tuple[Leaves, int]) -> Array:
            leaves, end = job
            return batch.wave_function.compute_gradient(leaves, of_leaves[end - len(leaves.scores) : end])

        first, *others = self._team.map(walk_back, list(zip(batch.leaves, ends, strict=True)))
        return sum(others, first)

    @cached_property
    def _in_torch(self) -> "TorchWaveFunction":
        return self._ansatz.build_in_torch(self._group.device)

    def _measure(self, leaves: Leaves, parts_per_leaf: float) -> SpanCost:
        """A span that will have to be cut into many parts offers more landmarks."""
        count = len(leaves.scores)
        stride = max(1, count // (_LANDMARKS * math.ceil(parts_per_leaf * count)))
        landmarks = self._group.device.to_host(leaves.determinants[::stride].copy())
        return SpanCost(leaves.tree.n_rows + _PREFIX_COST * leaves.tree.n_prefixes, landmarks)
