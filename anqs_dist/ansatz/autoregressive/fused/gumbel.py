"""One level of Gumbel top-k sampling: the compiled twin of ``portable/gumbel.py``, which has the equation."""

import numpy as np

from anqs_dist.ansatz.autoregressive.samplers import LEAST_LOG_PROBABILITY
from anqs_dist.ansatz.autoregressive.tree import LEAST_PROBABILITY
from anqs_dist.kernels.cpu.packed import mix_word
from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.rows import GOLDEN


@compile_kernel
def _hash_child(key: np.uint64, value: int) -> np.uint64:
    return mix_word(key + np.uint64(value + 1) * GOLDEN)


@compile_kernel
def _make_uniform(key: np.uint64) -> float:
    return (np.int64(key >> np.uint64(12)) + 0.5) * 2.0**-52


@compile_kernel
def perturb_children(
    probabilities: np.ndarray,
    rows: np.ndarray,
    log_probabilities: np.ndarray,
    states: np.ndarray,
    transitions: np.ndarray,
    scores: np.ndarray,
    keys: np.ndarray,
    threshold: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Find the allowed children whose score is within a threshold.

    Most children lie far above it. Bounds on their exponential variates rule those out without a logarithm.

    Args:
        probabilities: The conditional probabilities, shape ``(evaluated rows, values)``.
        rows: Each prefix's row in them, shape ``(n,)``.
        log_probabilities: Each prefix's own, shape ``(n,)``.
        states: Each prefix's row in ``transitions``, shape ``(n,)``.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        scores: Each prefix's score, shape ``(n,)``.
        keys: Each prefix's hash in uint64, shape ``(n,)``.
        threshold: The highest score to keep.

    Returns:
        The fields of ``Perturbed``, ordered by parent and value.
    """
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
    child_scores, child_keys = np.empty(capacity), np.empty(capacity, np.int64)
    variates, candidates = np.empty(n_values), np.empty(n_values + 1, np.uint32)
    count = 0
    for parent in range(len(states)):
        state, key = states[parent], keys[parent]
        if n_options[state] == 1:
            parents[count], values[count] = parent, options[state, 0]
            child_scores[count], child_keys[count] = scores[parent], _hash_child(key, options[state, 0])
            count += scores[parent] <= threshold
            continue
        scale = np.exp(-max(log_probabilities[parent], LEAST_LOG_PROBABILITY))
        # u <= -log(1 - u) <= u / (1 - u) brackets each variate.
        least, lowest_uniform = np.inf, 0.0
        for option in range(n_options[state]):
            value = options[state, option]
            uniform = _make_uniform(_hash_child(key, value))
            variate = uniform / max(np.float64(probabilities[rows[parent], value]), LEAST_PROBABILITY)
            variates[option] = variate
            lowest_uniform = uniform if variate < least else lowest_uniform
            least = min(least, variate)
        limit = (least / (1 - lowest_uniform) + (threshold - scores[parent]) / scale) * (1 + 1e-9)
        n_candidates = 0
        for option in range(n_options[state]):
            candidates[n_candidates] = options[state, option]
            n_candidates += variates[option] <= limit
        least = variates[0] = 0.0
        if n_candidates > 1:
            least = np.inf
            for candidate in range(n_candidates):
                value = candidates[candidate]
                rate = max(np.float64(probabilities[rows[parent], value]), LEAST_PROBABILITY)
                variates[candidate] = -np.log1p(-_make_uniform(_hash_child(key, value))) / rate
                least = min(least, variates[candidate])
        for candidate in range(n_candidates):
            score = scores[parent] + (variates[candidate] - least) * scale
            parents[count], values[count] = parent, candidates[candidate]
            child_scores[count], child_keys[count] = score, _hash_child(key, candidates[candidate])
            count += score <= threshold
    return (
        parents[:count].copy(),
        values[:count].copy(),
        child_scores[:count].copy(),
        child_keys[:count].copy(),
    )
