"""The autoregressive network in CPU kernels. ``portable.py`` is its readable twin.

torch spends more on a small level in dispatch and in handing over the GIL than on arithmetic, and passes
over the activations a dozen times. Here a level is three calls, on blocks of rows that stay in the cache.
"""

import numpy as np
from numpy import float32

from anqs_dist.ansatz.autoregressive.architecture import AMPLITUDE, PHASE, Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.samplers import (
    LEAST_LOG_PROBABILITY,
    GumbelSampler,
    Leaves,
    Perturbed,
    Span,
)
from anqs_dist.ansatz.autoregressive.tree import (
    LEAST_PROBABILITY,
    Activations,
    Chooser,
    Level,
    Prefixes,
    Tree,
)
from anqs_dist.kernels.compile.jit import compile_kernel, compile_vector_kernel, flush_denormals
from anqs_dist.kernels.cpu.packed import mix_word
from anqs_dist.kernels.rows import GOLDEN

# tanh and softmax on an exponential that vectorises, which libm's does not. float64 still uses libm's.

_LN2 = float32(np.log(2))
_LOG2_E = float32(1 / np.log(2))
_C2, _C3, _C4, _C5, _C6 = (float32(1 / factorial) for factorial in (2, 6, 24, 120, 720))
_ONE = float32(1)


@compile_vector_kernel
def _exp(x: np.floating) -> np.floating:
    """Return exp(x) for x <= 0, as 2^n exp(r) with n = round(x / ln 2) and r = x - n ln 2.

    2^n is written into a float's exponent bits. As |r| <= ln(2) / 2, Taylor's series to r^6 is enough.
    """
    if isinstance(x, float32):  # type: ignore[misc]
        x = max(x, float32(-80))
        power = np.rint(x * _LOG2_E)
        r = x - power * _LN2
        series = _ONE + r * (_ONE + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
        return series * np.int32(np.int32(np.int32(power) + np.int32(127)) << np.int32(23)).view(float32)
    return np.exp(x)


@compile_vector_kernel
def activate(block: np.ndarray, biases: np.ndarray) -> None:
    """Add the biases to each row and take tanh z = sign(z) (1 - e^(-2|z|)) / (1 + e^(-2|z|)), in place."""
    for row in range(len(block)):
        for unit in range(len(biases)):
            block[row, unit] += biases[unit]
    flat = block.ravel()
    for place in range(len(flat)):
        decay = _exp(float32(-2) * abs(flat[place]))
        flat[place] = np.copysign((_ONE - decay) / (_ONE + decay), flat[place])


@compile_vector_kernel
def normalise(block: np.ndarray, biases: np.ndarray, transitions: np.ndarray, states: np.ndarray) -> None:
    """Turn log-amplitudes a into p(v) = exp(2 a_v) / sum_w exp(2 a_w) over the allowed values, in place.

    Args:
        block: a without its biases, shape ``(n, values)``. Forbidden values end as 0.
        biases: Shape ``(values,)``.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        states: Each row's state in that table.
    """
    for row in range(len(block)):
        state, peak = states[row], block.dtype.type(-1e30)
        for value in range(len(biases)):
            logit = block[row, value] + biases[value] if transitions[state, value] >= 0 else float32(-1e30)
            block[row, value], peak = logit, max(peak, logit)
        for value in range(len(biases)):
            block[row, value] = float32(2) * (block[row, value] - peak)
    flat = block.ravel()
    for place in range(len(flat)):
        flat[place] = _exp(flat[place]) if flat[place] > float32(-1e29) else float32(0)
    for row in range(len(block)):
        total = block.dtype.type(0)
        for value in range(len(biases)):
            total += block[row, value]
        for value in range(len(biases)):
            block[row, value] *= _ONE / total


# One level of the network in CPU kernels: the forward pass, the step to the children, and backpropagation.
#
# Only the phase of each chosen child is needed, not that of every value. So the last phase layer is applied
# child by child, from a transposed copy.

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


# One level of Gumbel top-k sampling: the compiled twin of ``portable.py``, which has the equation.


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


# The autoregressive network on the CPU: it holds the kernels' tables, and calls them level by level.


class FusedNetwork:
    """An ``AutoregressiveWaveFunction`` on NumPy arrays.

    Args:
        architecture: The network's shape.
        masks: The symmetry masks for that architecture.
        dtype: That of the parameters, ``float32`` or ``float64``.
    """

    def __init__(self, architecture: Architecture, masks: MaskTable, dtype: str) -> None:
        self.architecture = architecture
        self.transitions = masks.transitions
        self._parameters = np.zeros(architecture.n_parameters, dtype)
        self._layers = self._group_by_level(self._parameters)
        self._evaluated = masks.mark_choices(architecture.skip_forced)
        self._value_words = [architecture.pack_values(level) for level in range(len(self._layers))]
        self._qubits = np.array(architecture.qubit_order, np.uint64)
        self._phase_layers: list[np.ndarray] = []

    def upload(self, array: np.ndarray) -> np.ndarray:
        """Return the array, which is already where the network is."""
        return array

    def load(self, parameters: np.ndarray) -> None:
        """Take new parameters."""
        self._parameters[:] = parameters
        for _, middle, _ in self._layers:  # The residual connection: h W + h = h (W + 1).
            np.einsum("nii->ni", middle[:, :-1])[...] += 1
        self._phase_layers = [last[PHASE].T.copy() for _, _, last in self._layers]

    def evaluate(self, determinants: np.ndarray) -> np.ndarray:
        """Return psi in complex128 for packed determinants, which may repeat. It is 0 outside the sector."""
        paths = self.architecture.split_qudits(determinants)
        rows = np.arange(len(paths))
        prefix_of_row = np.zeros_like(rows)

        def follow(prefixes: Prefixes) -> tuple[np.ndarray, np.ndarray]:
            nonlocal rows, prefix_of_row
            transitions = self.transitions[prefixes.level]
            values = paths[rows, prefixes.level]
            allowed = transitions[prefixes.states[prefix_of_row], values] >= 0
            places = (prefix_of_row * transitions.shape[1] + values)[allowed]
            rows = rows[allowed]
            places, prefix_of_row = np.unique(places, return_inverse=True)
            return np.divmod(places, transitions.shape[1])

        log_amplitudes = self.grow_tree(follow, keep=False).log_amplitudes
        amplitudes = np.zeros(len(paths), np.complex128)
        amplitudes[rows] = np.exp(log_amplitudes)[prefix_of_row]
        return amplitudes

    def sample(self, span: Span, *, key: int, threshold: float, cap: int, learn: bool) -> Leaves:
        """Sample without replacement; ``AutoregressiveWaveFunction.sample`` explains the arguments."""
        sampler = GumbelSampler(self, span, key=key, threshold=threshold, cap=cap)
        tree = self.grow_tree(sampler, keep=learn)
        return Leaves(tree, tree.determinants, tree.log_amplitudes, sampler.scores)

    def perturb_children(self, prefixes: Prefixes, parents: Perturbed, threshold: float) -> Perturbed:
        """Return the children whose score is within a threshold, ordered by parent and value."""
        level, states, log_probabilities, rows, probabilities = prefixes
        noise = (parents.scores, parents.keys.view(np.uint64), threshold)
        return Perturbed(
            *perturb_children(probabilities, rows, log_probabilities, states, self.transitions[level], *noise)
        )

    @flush_denormals()
    def grow_tree(self, choose: Chooser, *, keep: bool = True) -> Tree:
        """Descend from the empty prefix to the determinants that ``choose`` picks, level by level.

        Without ``keep`` the activations are dropped, and the tree has no gradient.
        """
        nodes = np.zeros_like(self._value_words[0][:1]), np.zeros(1, np.int32), np.zeros(1), np.zeros(1)
        levels = []
        n_rows = 0
        n_prefixes = 0
        for level, (layers, transitions) in enumerate(zip(self._layers, self.transitions, strict=True)):
            words, states, log_probabilities, _ = nodes
            qubits = self._qubits[: level * self.architecture.qudit_size]
            activations, rows = forward(layers, qubits, transitions, self._evaluated[level], words, states)
            parents, values = choose(
                Prefixes(level, states, log_probabilities, rows, activations.probabilities)
            )
            tables = transitions, self._value_words[level], self._phase_layers[level]
            nodes = descend(nodes, activations, rows, parents, values, tables)
            n_rows, n_prefixes = n_rows + len(activations.inputs) - 1, n_prefixes + len(rows)
            if keep:
                levels.append(Level(activations, rows, parents, values))
        words, _, log_probabilities, phases = nodes
        return Tree(levels, words, log_probabilities / 2 + 1j * phases, n_rows, n_prefixes)

    @flush_denormals()
    def compute_gradient(self, sample: Leaves, coefficients: np.ndarray) -> np.ndarray:
        """Return the gradient of the sum of Re(c) log|psi| + Im(c) phase over the leaves."""
        gradient = np.zeros_like(self._parameters)
        weights = np.stack([coefficients.real, np.pi * coefficients.imag], axis=1, dtype=gradient.dtype)
        for level, own in reversed(list(enumerate(self._group_by_level(gradient)))):
            _, middle, last = self._layers[level]
            transposed = middle[:, :-1].mT.copy(), last[AMPLITUDE, :-1].T.copy(), self._phase_layers[level]
            weights = backward(transposed, *sample.tree.levels[level], weights, own)
        return gradient

    def _group_by_level(self, vector: np.ndarray) -> list[tuple[np.ndarray, ...]]:
        layers = self.architecture.split_layers(vector)
        return [tuple(layers[start : start + 3]) for start in range(0, len(layers), 3)]
