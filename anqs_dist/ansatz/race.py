r"""One level of Gumbel top-K sampling, as a race: in torch for any device, and fused for the CPU.

A determinant's *time* is :math:`e^{-G}` for its perturbed log-probability G: an exponential variate of
rate p(x). The K earliest are a sample without replacement. A prefix's time is that of its earliest
determinant, so its first child arrives with it, and the others wait as long as the first has left them
behind. Dropping prefixes that are later than a deadline therefore drops exactly the late determinants.

The noise is a hash of the prefix. It is the same on every worker and on every walk down the tree.
"""

from typing import NamedTuple

import numpy as np
import torch

from anqs_dist.ansatz.network import LEAST_PROBABILITY
from anqs_dist.ansatz.tree import Prefixes
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.packed import GOLDEN, MIXERS, mix_word

# Keeps times finite in float64.
_LEAST_LOG_PROBABILITY = -600.0


class Runners(NamedTuple):
    """Prefixes in the race: each one's parent and last qudit value, its time, and its hash in int64."""

    parents: torch.Tensor
    values: torch.Tensor
    times: torch.Tensor
    keys: torch.Tensor


def run_race(prefixes: Prefixes, runners: Runners, transitions: torch.Tensor, deadline: float) -> Runners:
    """Return the children that arrive by the deadline, ordered by parent and value."""
    counters = torch.arange(1, transitions.shape[1] + 1, device=transitions.device)
    keys = runners.keys[:, None] + counters * _signed(GOLDEN)
    keys = (keys ^ _shift_right(keys, 30)) * _signed(MIXERS[0])
    keys = (keys ^ _shift_right(keys, 27)) * _signed(MIXERS[1])
    keys ^= _shift_right(keys, 31)
    uniform = (_shift_right(keys, 12).double() + 0.5) * 2.0**-52
    allowed = transitions.index_select(0, prefixes.states) >= 0
    waits = -torch.log1p(-uniform) / prefixes.probabilities.index_select(0, prefixes.rows).double().clamp_min(
        LEAST_PROBABILITY
    )
    waits.masked_fill_(~allowed, torch.inf)
    scales = torch.exp(-prefixes.log_probabilities.clamp_min(_LEAST_LOG_PROBABILITY))
    times = runners.times[:, None] + (waits - waits.amin(dim=1, keepdim=True)) * scales[:, None]
    parents, values = torch.nonzero(allowed & (times <= deadline), as_tuple=True)
    return Runners(parents, values, times[parents, values], keys[parents, values])


def run_fused_race(
    prefixes: Prefixes, runners: Runners, transitions: torch.Tensor, deadline: float
) -> Runners:
    """Do as ``run_race`` on the CPU, without the logarithm of any child that is clearly late."""
    tensors = (
        prefixes.probabilities,
        prefixes.rows,
        prefixes.log_probabilities,
        prefixes.states,
        transitions,
        runners.times,
    )
    arrays = _race(*(tensor.numpy() for tensor in tensors), runners.keys.numpy().view(np.uint64), deadline)
    return Runners(*map(torch.from_numpy, arrays))


def _signed(word: np.uint64) -> int:
    return int(word.view(np.int64))


def _shift_right(words: torch.Tensor, shift: int) -> torch.Tensor:
    """Shift int64 as if it were unsigned."""
    return (words >> shift) & (2 ** (64 - shift) - 1)


@compile_kernel
def _hash_child(key: np.uint64, value: int) -> np.uint64:
    return mix_word(key + np.uint64(value + 1) * GOLDEN)


@compile_kernel
def _make_uniform(key: np.uint64) -> float:
    return (np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52


@compile_kernel
def _race(
    probabilities: np.ndarray,
    rows: np.ndarray,
    log_probabilities: np.ndarray,
    states: np.ndarray,
    transitions: np.ndarray,
    times: np.ndarray,
    keys: np.ndarray,
    deadline: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    n_values = transitions.shape[1]
    options, n_options = np.empty(transitions.shape, np.uint32), np.zeros(len(transitions), np.int64)
    for row in range(len(transitions)):
        for column in range(n_values):
            options[row, n_options[row]] = column
            n_options[row] += transitions[row, column] >= 0
    capacity = 1
    for parent in range(len(states)):
        capacity += n_options[states[parent]]
    # Pages beyond those that the few survivors fill are never touched.
    parents, values = np.empty(capacity, np.int64), np.empty(capacity, np.int64)
    child_times, child_keys = np.empty(capacity), np.empty(capacity, np.int64)
    waits, contenders = np.empty(n_values), np.empty(n_values + 1, np.uint32)
    count = 0
    for parent in range(len(states)):
        state, key = states[parent], keys[parent]
        if n_options[state] == 1:
            parents[count], values[count] = parent, options[state, 0]
            child_times[count], child_keys[count] = times[parent], _hash_child(key, options[state, 0])
            count += times[parent] <= deadline
            continue
        scale = np.exp(-max(log_probabilities[parent], _LEAST_LOG_PROBABILITY))
        # u <= -log(1 - u) <= u / (1 - u) brackets each wait.
        least, leader = np.inf, 0.0
        for option in range(n_options[state]):
            value = options[state, option]
            uniform = _make_uniform(_hash_child(key, value))
            wait = uniform / max(np.float64(probabilities[rows[parent], value]), LEAST_PROBABILITY)
            waits[option] = wait
            leader = uniform if wait < least else leader
            least = min(least, wait)
        limit = (least / (1 - leader) + (deadline - times[parent]) / scale) * (1 + 1e-9)
        n_contenders = 0
        for option in range(n_options[state]):
            contenders[n_contenders] = options[state, option]
            n_contenders += waits[option] <= limit
        least = waits[0] = 0.0
        if n_contenders > 1:
            least = np.inf
            for contender in range(n_contenders):
                value = contenders[contender]
                rate = max(np.float64(probabilities[rows[parent], value]), LEAST_PROBABILITY)
                waits[contender] = -np.log1p(-_make_uniform(_hash_child(key, value))) / rate
                least = min(least, waits[contender])
        for contender in range(n_contenders):
            time = times[parent] + (waits[contender] - least) * scale
            parents[count], values[count] = parent, contenders[contender]
            child_times[count], child_keys[count] = time, _hash_child(key, contenders[contender])
            count += time <= deadline
    return (
        parents[:count].copy(),
        values[:count].copy(),
        child_times[:count].copy(),
        child_keys[:count].copy(),
    )
