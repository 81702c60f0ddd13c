"""One level of the race, without the logarithm of any child that is clearly late."""

import numpy as np

from anqs_dist.ansatz.autoregressive.gumbel import LEAST_LOG_PROBABILITY, Runners
from anqs_dist.ansatz.autoregressive.network import LEAST_PROBABILITY
from anqs_dist.ansatz.autoregressive.tree import Prefixes
from anqs_dist.kernels.cpu.packed import GOLDEN, mix_word
from anqs_dist.kernels.jit import compile_kernel


def run_fused_race(prefixes: Prefixes, runners: Runners, transitions: np.ndarray, deadline: float) -> Runners:
    """Do as ``run_race``, on NumPy arrays."""
    _, states, log_probabilities, rows, probabilities = prefixes
    keys = runners.keys.view(np.uint64)
    return Runners(
        *_race(probabilities, rows, log_probabilities, states, transitions, runners.times, keys, deadline)
    )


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
        scale = np.exp(-max(log_probabilities[parent], LEAST_LOG_PROBABILITY))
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
