"""One level of the network in CPU kernels: the forward pass, the step to the children, and backpropagation.

Only the phase of each chosen child is needed, not that of every value. So the last phase layer is applied
child by child, from a transposed copy.
"""

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE
from anqs_dist.ansatz.autoregressive.fused.functions import activate, normalise
from anqs_dist.ansatz.autoregressive.tree import LEAST_PROBABILITY, Activations
from anqs_dist.kernels.jit import compile_kernel, compile_vector_kernel

Layers = tuple[np.ndarray, np.ndarray, np.ndarray]
"""A level's three layers of ``Architecture.shapes``."""
Nodes = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""Prefixes' packed bits, shape ``(n, words)``; then their mask states, log-probabilities and phases."""

# Prefixes that pass through the layers together, so that their activations stay in the cache.
BLOCK = 128


@compile_kernel
def forward(
    layers: Layers,
    qubits: np.ndarray,
    transitions: np.ndarray,
    evaluated: np.ndarray,
    words: np.ndarray,
    states: np.ndarray,
) -> tuple[Activations, np.ndarray]:
    """Compute the conditional probabilities p(value | prefix) of one level.

    Args:
        layers: The level's, with the identity added to the second for the residual connection.
        qubits: Those that the earlier levels decided, in order, in uint64.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        evaluated: Whether each state needs the network, shape ``(states,)``.
        words: The packed prefixes, shape ``(n, words)``.
        states: Their states, shape ``(n,)``.

    Returns:
        The activations, and each prefix's row in them. Skipped prefixes share row 0.
    """
    rows, sources, count = np.empty(len(states), np.int64), np.empty(len(states) + 1, np.int64), 1
    for prefix in range(len(states)):
        rows[prefix], sources[count] = count * evaluated[states[prefix]], prefix
        count += evaluated[states[prefix]]
    one, two, three = layers
    inputs = np.empty((count, one.shape[1] - 1), one.dtype)
    first, second = (
        np.empty((2, count, two.shape[2]), one.dtype),
        np.empty((2, count, two.shape[2]), one.dtype),
    )
    probabilities, own_states = np.empty((count, three.shape[2]), one.dtype), np.empty(BLOCK, np.int32)
    for value in range(three.shape[2]):
        probabilities[0, value] = 1
    for start in range(1, count, BLOCK):
        stop = min(start + BLOCK, count)
        for row in range(start, stop):
            own_states[row - start], inputs[row, 0] = states[sources[row]], 1
            for place in range(len(qubits)):
                bit = words[sources[row], qubits[place] >> np.uint64(6)] >> (qubits[place] & np.uint64(63))
                inputs[row, place] = 2 * np.int32(bit & np.uint64(1)) - 1
        for net in (AMPLITUDE, PHASE):
            activate(np.dot(inputs[start:stop], one[net][:-1], first[net][start:stop]), one[net][-1])
            activate(np.dot(first[net][start:stop], two[net][:-1], second[net][start:stop]), two[net][-1])
        logits = np.dot(second[AMPLITUDE][start:stop], three[AMPLITUDE][:-1], probabilities[start:stop])
        normalise(logits, three[AMPLITUDE][-1], transitions, own_states)
    return Activations(inputs, first, second, probabilities), rows


@compile_vector_kernel
def descend(
    nodes: Nodes,
    activations: Activations,
    rows: np.ndarray,
    parents: np.ndarray,
    values: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> Nodes:
    """Return the chosen children. Each adds log p(value | parent) and pi phi to its parent's sums.

    Args:
        nodes: The level's prefixes.
        activations, rows: What ``forward`` returned for them.
        parents, values: Each child's prefix and qudit value, shape ``(children,)``.
        tables: The level's table of ``MaskTable``; its values packed, shape ``(values, words)``; and its
            last phase layer transposed, shape ``(values, width + 1)``.
    """
    (words, states, log_probabilities, phases), (transitions, value_words, phase_layer) = nodes, tables
    hidden, probabilities, count = activations.second[PHASE], activations.probabilities, len(parents)
    new_words, new_states = np.empty((count, words.shape[1]), np.uint64), np.empty(count, np.int32)
    new_logs, new_phases = np.empty(count), np.empty(count)
    for child in range(count):
        parent, value = np.uint64(parents[child]), np.uint64(values[child])
        for column in range(words.shape[1]):
            new_words[child, column] = words[parent, column] | value_words[value, column]
        new_states[child], row = transitions[states[parent], value], np.uint64(rows[parent])
        new_logs[child], new_phases[child] = log_probabilities[parent], phases[parent]
        if row:
            phase = phase_layer[value, hidden.shape[1]]
            for unit in range(hidden.shape[1]):
                phase += hidden[row, unit] * phase_layer[value, unit]
            new_logs[child] += np.log(max(np.float64(probabilities[row, value]), LEAST_PROBABILITY))
            new_phases[child] += np.pi * phase
    return new_words, new_states, new_logs, new_phases


@compile_vector_kernel
def _add_gradient(inputs: np.ndarray, deltas: np.ndarray, scratch: np.ndarray, gradient: np.ndarray) -> None:
    """Add inputs^T deltas to a layer's weights, and the summed deltas to its bias."""
    size = inputs.shape[1] * deltas.shape[1]
    np.dot(inputs.T, deltas, scratch[:size].reshape((inputs.shape[1], deltas.shape[1])))
    flat = gradient.ravel()
    for place in range(size):
        flat[place] += scratch[place]
    for row in range(len(deltas)):
        for unit in range(deltas.shape[1]):
            gradient[inputs.shape[1], unit] += deltas[row, unit]


@compile_vector_kernel
def _pass_tanh(deltas: np.ndarray, outputs: np.ndarray) -> None:
    """Multiply the deltas by tanh' = 1 - tanh^2, in place."""
    flat, values = deltas.ravel(), outputs.ravel()
    for place in range(len(flat)):
        flat[place] -= flat[place] * values[place] * values[place]


@compile_vector_kernel
def backward(
    transposed: Layers,
    activations: Activations,
    rows: np.ndarray,
    parents: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    gradients: Layers,
) -> np.ndarray:
    """Add one level's part of the gradient; ``portable.walks.propagate_back`` has the equations.

    Args:
        transposed: Transposed copies of both second layers' weights, of the last amplitude layer's weights,
            and of the last phase layer with its bias.
        activations, rows: What ``forward`` returned.
        parents, values: Each child's prefix and qudit value, shape ``(children,)``, ordered by parent.
        weights: Each child's coefficients of log|psi| and of phase / pi, shape ``(children, 2)``.
        gradients: The level's layers of the gradient.

    Returns:
        The weights summed over each prefix's children, shape ``(prefixes, 2)``, for the level before.
    """
    (inputs, first, second, probabilities), (middle, amplitude_layer, phase_layer) = activations, transposed
    dtype, width, n_values = weights.dtype, first.shape[2], probabilities.shape[1]
    totals, of_rows = np.zeros((len(rows), 2), dtype), np.zeros(len(inputs), dtype)
    for child in range(len(parents)):
        totals[parents[child], AMPLITUDE] += weights[child, AMPLITUDE]
        totals[parents[child], PHASE] += weights[child, PHASE]
        of_rows[rows[parents[child]]] += weights[child, AMPLITUDE]
    outputs, upper, lower = (
        np.empty((BLOCK, n_values), dtype),
        np.empty((2, BLOCK, width), dtype),
        np.empty((BLOCK, width), dtype),
    )
    scratch = np.empty(width * max(width, n_values, inputs.shape[1]), dtype)
    phase_gradient, child = np.zeros((n_values, width + 1), dtype), 0
    for start in range(1, len(inputs), BLOCK):
        stop = min(start + BLOCK, len(inputs))
        size = stop - start
        for place in range(size):
            row = np.uint64(start + place)
            for value in range(n_values):
                outputs[place, value] = -of_rows[row] * probabilities[row, value]
            for unit in range(width):
                upper[PHASE, place, unit] = 0
        while child < len(parents) and rows[parents[child]] < stop:
            if rows[parents[child]]:
                row, chosen, weight = (
                    np.uint64(rows[parents[child]]),
                    np.uint64(values[child]),
                    weights[child, PHASE],
                )
                offset = row - np.uint64(start)
                outputs[offset, chosen] += weights[child, AMPLITUDE]
                phase_gradient[chosen, width] += weight
                for unit in range(width):
                    upper[PHASE, offset, unit] += weight * phase_layer[chosen, unit]
                    phase_gradient[chosen, unit] += weight * second[PHASE, row, unit]
            child += 1
        _add_gradient(second[AMPLITUDE][start:stop], outputs[:size], scratch, gradients[2][AMPLITUDE])
        np.dot(outputs[:size], amplitude_layer, upper[AMPLITUDE][:size])
        for net in (AMPLITUDE, PHASE):
            _pass_tanh(upper[net][:size], second[net][start:stop])
            _add_gradient(first[net][start:stop], upper[net][:size], scratch, gradients[1][net])
            _pass_tanh(np.dot(upper[net][:size], middle[net], lower[:size]), first[net][start:stop])
            _add_gradient(inputs[start:stop], lower[:size], scratch, gradients[0][net])
    for value in range(n_values):
        for unit in range(width + 1):
            gradients[2][PHASE, unit, value] += phase_gradient[value, unit]
    return totals
