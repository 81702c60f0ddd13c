"""Drawing a batch over all workers, and sending its coefficients back for the gradient."""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import Span, make_key
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.errors import RunError
from anqs_dist.methods.anqs.network_shard import Leaves
from anqs_dist.parallel.coordinator import Coordinator

# How much later than the last batch's last time the next deadline lies, as a logarithm.
_MARGIN = 0.1
_MAX_LOG_DEADLINE = 700.0
_MAX_DRAWS = 1e15
# The bookkeeping of a prefix, in units of one row's way through the network and back.
_PREFIX_COST = 0.05


@dataclass(frozen=True)
class SamplerState:
    """What one batch tells the next. Without replacement this changes only the cost, never the batch.

    Attributes:
        log_deadline: The logarithm of the deadline to try first, or of the number of draws.
        log_last_time: The logarithm of the time of the last batch's last determinant.
        cuts: Qudit values at which to cut the tree into spans of equal measured cost.
    """

    log_deadline: float | None = None
    log_last_time: float | None = None
    cuts: list[list[int]] = field(default_factory=list)


@dataclass(frozen=True)
class Batch:
    """Distinct determinants, in the order of the prefix tree.

    Attributes:
        determinants: Shape ``(K, words)``.
        amplitudes: The network's, complex, normalised over the batch.
        norm: What they were divided by.
        chosen: Their positions among all the leaves that the workers found.
        leaf_counts: For each worker, how many leaves each of its trees has.
        row_counts: For each worker, how many rows went through its network.
    """

    determinants: np.ndarray
    amplitudes: np.ndarray
    norm: float
    chosen: np.ndarray
    leaf_counts: list[list[int]]
    row_counts: list[int]


def draw_batch(
    coordinator: Coordinator,
    ansatz: Ansatz,
    parameters: np.ndarray,
    state: SamplerState,
    *,
    samples: int,
    key: int,
    learn: bool = True,
) -> tuple[Batch, SamplerState]:
    """Sample without replacement, putting the deadline back until enough determinants arrive.

    A sector of no more than ``samples`` determinants is taken whole.
    """
    whole = samples >= ansatz.masks.size
    samples = int(min(samples, ansatz.masks.size))
    parts = coordinator.count_parts(samples)
    cuts, log_deadline = state.cuts, state.log_deadline
    if log_deadline is None or len(cuts) != parts - 1:
        # The first walks are small, and show where to cut before any worker is loaded.
        cuts, log_deadline = [], math.log(samples / parts)
    delay = 0.5
    while True:
        # With no cuts yet, all spans but the last are empty.
        edges = [None, *(cuts or [[0] * len(ansatz.architecture.qudits)] * (parts - 1)), None]
        spans = coordinator.deal([Span(*pair) for pair in pairwise(edges)])
        unbounded = log_deadline > _MAX_LOG_DEADLINE or (whole and len(cuts) == parts - 1)
        deadline = math.inf if unbounded else math.exp(log_deadline)
        arguments = [(ansatz, parameters, own, key, deadline, samples + samples // 4, learn) for own in spans]
        replies = coordinator.call("sample", arguments)
        leaves = [each for reply in replies for each in reply]
        found = sum(len(each.scores) for each in leaves)
        if not found or (unbounded and found < samples):
            raise RunError("the network's probabilities are not finite; try a lower learning rate")
        cuts = _cut_evenly(ansatz, leaves, parts)
        if found >= samples:
            break
        log_deadline += max(delay, 1.5 * math.log(samples / found))
        delay *= 2
    batch, last_time = _keep_best(replies, samples)
    log_last_time = math.log(max(last_time, 1e-3))
    trend = 0.0 if state.log_last_time is None else max(0.0, log_last_time - state.log_last_time)
    return batch, SamplerState(log_last_time + min(trend, 1.0) + _MARGIN, log_last_time, cuts)


def draw_adaptive_batch(
    coordinator: Coordinator,
    ansatz: Ansatz,
    parameters: np.ndarray,
    state: SamplerState,
    *,
    samples: int,
    key: int,
    growth: float,
) -> tuple[Batch, SamplerState]:
    """The paper's baseline: sample with replacement, and ``growth`` times more until enough are distinct.

    It runs on the first worker alone, and settles for fewer if 10^15 draws do not bring enough.
    """
    samples = int(min(samples, ansatz.masks.size))
    draws = max(samples, 0.0 if state.log_deadline is None else math.exp(state.log_deadline) / 2)
    while True:
        draws = float(round(min(draws, _MAX_DRAWS)))
        own_key = make_key(key % 2**64, int(draws))
        arguments = [(ansatz, parameters, own_key, draws * (k == 0)) for k in range(coordinator.n_workers)]
        replies = coordinator.call("count", arguments)
        found = len(replies[0][0].scores)
        if found >= samples or draws == _MAX_DRAWS:
            return _keep_best(replies, min(samples, found))[0], SamplerState(math.log(draws))
        draws = math.ceil(draws * growth)


def reduce_gradient(
    coordinator: Coordinator, batch: Batch, coefficients: np.ndarray, dtype: str
) -> np.ndarray:
    """Have each worker back-propagate the coefficients of its own leaves, and add up in a fixed order."""
    of_leaves = np.zeros(sum(map(sum, batch.leaf_counts)), np.result_type(dtype, np.complex64))
    of_leaves[batch.chosen] = coefficients
    pieces = iter(np.split(of_leaves, np.cumsum([count for own in batch.leaf_counts for count in own])))
    gradients = coordinator.call(
        "differentiate", [([next(pieces) for _ in own],) for own in batch.leaf_counts]
    )
    return sum(gradients[1:], gradients[0])


def _keep_best(replies: list[list[Leaves]], samples: int) -> tuple[Batch, float]:
    """Return the batch of the leaves of lowest score, and the highest score in it."""
    leaves = [each for reply in replies for each in reply]
    determinants, amplitudes, scores = (np.concatenate([each[k] for each in leaves]) for k in range(3))
    last = np.partition(scores, samples - 1)[samples - 1]
    chosen = np.flatnonzero(scores <= last)
    if len(chosen) > samples:
        chosen = np.sort(chosen[np.argsort(scores[chosen], kind="stable")[:samples]])
    amplitudes = amplitudes.take(chosen)
    norm = float(np.sqrt(np.vdot(amplitudes, amplitudes).real))
    amplitudes.view(np.float64)[:] *= 1 / norm
    batch = Batch(
        determinants=determinants.take(chosen, axis=0),
        amplitudes=amplitudes,
        norm=norm,
        chosen=chosen,
        leaf_counts=[[len(each.scores) for each in reply] for reply in replies],
        row_counts=[sum(each.n_rows for each in reply) for reply in replies],
    )
    return batch, float(last)


def _cut_evenly(ansatz: Ansatz, leaves: list[Leaves], parts: int) -> list[list[int]]:
    """Cut where the costs that were measured for each span add up to equal parts."""
    if parts == 1:
        return []
    leaves = [each for each in leaves if len(each.scores)]
    costs = np.cumsum([0, *(each.n_rows + _PREFIX_COST * each.n_prefixes for each in leaves)])
    cuts = []
    for place in np.interp(costs[-1] * np.arange(1, parts) / parts, costs, np.arange(len(costs))):
        determinants = leaves[int(place)].determinants
        cuts.append(determinants[int(place % 1 * len(determinants))])
    return ansatz.architecture.split_qudits(np.array(cuts)).tolist()
