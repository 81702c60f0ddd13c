"""The coordinator's side of drawing a batch: it cuts the prefix tree into spans, and sets the threshold."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.errors import RunError
from anqs_dist.kernels.rows import make_key
from anqs_dist.methods.anqs.batch import Draw, SpanCost, Survey
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import Answer, Call
from anqs_dist.parallel.worker import Worker
from anqs_dist.storage.codec import stored_as

# The next threshold lies this far, as a logarithm, above the last batch's highest score.
_MARGIN = 0.1
# Its exponential is still finite in float64.
_MAX_LOG_THRESHOLD = 700.0
# Counts up to this are exact in float64.
_MAX_DRAWS = 1e15

DrawingStep = Callable[[Draw], Call[Worker, tuple[Survey, Answer | None]]]
"""From a worker's order to a step that draws and then, if the batch is full, goes on to an answer."""


@dataclass(frozen=True)
class SamplerState:
    """What one batch tells the next. Without replacement this changes only the cost, never the batch.

    Attributes:
        log_threshold: The logarithm of the threshold to try first, or of the number of draws.
        log_last_score: The logarithm of the last batch's highest score.
        cuts: Qudit values at which to cut the tree into spans of equal measured cost.
    """

    log_threshold: float | None = field(default=None, metadata=stored_as("log_deadline"))
    log_last_score: float | None = field(default=None, metadata=stored_as("log_last_time"))
    cuts: list[list[int]] = field(default_factory=list)


def draw_batch(
    coordinator: Coordinator,
    ansatz: AutoregressiveAnsatz,
    state: SamplerState,
    step: DrawingStep[Answer],
    *,
    samples: int,
    key: int,
) -> tuple[list[Answer], SamplerState]:
    """Sample without replacement, raising the threshold until enough determinants lie within it.

    Args:
        coordinator: Of the workers.
        ansatz: The network's shape and sector.
        state: What the last batch left.
        step: What the workers do with their order.
        samples: The size of the batch. A sector of no more determinants is taken whole.
        key: Of the noise.

    Returns:
        Each worker's answer, and the state for the next batch.
    """
    whole = samples >= ansatz.masks.size
    samples = int(min(samples, ansatz.masks.size))
    parts = coordinator.count_parts(samples)
    cuts, log_threshold = state.cuts, state.log_threshold
    if log_threshold is None or len(cuts) != parts - 1:
        # The first walks are small, and show where to cut before any worker is loaded.
        cuts, log_threshold = [], math.log(samples / parts)
    rise = found_before = 0.0
    while True:
        # With no cuts yet, all spans but the last are empty.
        edges = [None, *(cuts or [[0] * len(ansatz.architecture.qudits)] * (parts - 1)), None]
        spans = [Span(*pair) for pair in pairwise(edges)]
        unbounded = log_threshold > _MAX_LOG_THRESHOLD or (whole and len(cuts) == parts - 1)
        threshold = math.inf if unbounded else math.exp(log_threshold)
        replies = coordinator.scatter(
            [step(Draw(samples, key, spans[own], threshold)) for own in coordinator.deal(parts)]
        )
        n_found, last_score, _ = replies[0][0]
        if not n_found or (unbounded and n_found < samples):
            raise RunError("the network's probabilities are not finite; try a lower learning rate")
        cuts = _cut_evenly(ansatz, [span for survey, _ in replies for span in survey.spans], parts)
        if n_found >= samples:
            break
        rise = _choose_rise(math.log(samples / n_found), rise, math.log(n_found / (found_before or n_found)))
        log_threshold, found_before = log_threshold + rise, n_found
    log_last_score = math.log(max(last_score, 1e-3))
    trend = 0.0 if state.log_last_score is None else max(0.0, log_last_score - state.log_last_score)
    following = SamplerState(log_last_score + min(trend, 1.0) + _MARGIN, log_last_score, cuts)
    return [answer for _, answer in replies if answer is not None], following


def draw_adaptive_batch(
    coordinator: Coordinator,
    ansatz: AutoregressiveAnsatz,
    state: SamplerState,
    step: DrawingStep[Answer],
    *,
    samples: int,
    key: int,
    growth: float,
) -> tuple[list[Answer], SamplerState]:
    """The paper's baseline: sample with replacement, and ``growth`` times more until enough are distinct.

    It settles for fewer if 10^15 draws do not bring enough.
    """
    samples = int(min(samples, ansatz.masks.size))
    draws = max(samples, 0.0 if state.log_threshold is None else math.exp(state.log_threshold) / 2)
    while True:
        draws = float(round(min(draws, _MAX_DRAWS)))
        replies = coordinator.broadcast(step(Draw(samples, make_key(key % 2**64, int(draws)), draws=draws)))
        n_found = replies[0][0].n_found
        if n_found >= samples:
            return [answer for _, answer in replies if answer is not None], SamplerState(math.log(draws))
        if draws == _MAX_DRAWS:
            samples = n_found
        draws = math.ceil(draws * growth)


def _choose_rise(shortfall: float, last_rise: float, last_gain: float) -> float:
    """Return how far to raise the threshold. All are logarithms; shortfall and gain, of determinants found.

    This is a little more than the secant asks for, since the count levels off. Much more would overrun the
    workers' memory.
    """
    if not last_rise:
        return max(0.5, 1.5 * shortfall)
    return last_rise * min(4.0, 1.1 * (shortfall + _MARGIN) / max(last_gain, 1e-9))


def _cut_evenly(ansatz: AutoregressiveAnsatz, spans: list[SpanCost], parts: int) -> list[list[int]]:
    """Cut where the costs that were measured for each span add up to equal parts."""
    if parts == 1:
        return []
    costs = np.cumsum([0, *(span.cost for span in spans)])
    cuts = []
    for place in np.interp(costs[-1] * np.arange(1, parts) / parts, costs, np.arange(len(costs))):
        landmarks = spans[int(place)].landmarks
        cuts.append(landmarks[int(place % 1 * len(landmarks))])
    return ansatz.architecture.split_qudits(np.array(cuts)).tolist()
