"""The sampler and the gradient on a GPU: the twin of the torch code in ``portable``, in far fewer launches.

A level is three batched matrix products in torch, and one CUDA kernel (``kernels/cuda/sampler.cu``) that
counts the children and then writes them. The host waits once a level, for their number.

Memory is bounded. A level with too many prefixes is cut into blocks, which are walked depth first.
Activations are kept for the gradient only while they fit, and are otherwise computed again.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable
from anqs_dist.ansatz.autoregressive.portable import TorchWaveFunction
from anqs_dist.ansatz.autoregressive.samplers import Leaves, Span
from anqs_dist.ansatz.autoregressive.tree import Tree
from anqs_dist.bits import count_words
from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array

# Of the memory that is free when a walk begins: for one block, and for the activations that are kept.
_BLOCK_PART, _KEPT_PART = 0.25, 0.4
# What a prefix takes beside its words, and the most prefixes whose children 32 bits can count.
_PREFIX_BYTES, _MOST_PREFIXES = 64, 2**21


class _Prefixes(NamedTuple):
    """One entry for each prefix, in the order of the tree.

    Attributes:
        values: That of its last qudit.
        states: Its state in the mask table.
        rows: How many prefixes before it the network evaluates.
        words: Its qubits, shape ``(n, words)``.
        logs: log|psi| + i phase so far.
        scores, keys: Its score, and the hash from which its children draw their noise.
        edges: Bit 0 is set if it lies on the lower edge of the span, and bit 1 if on the upper one.
    """

    values: Array
    states: Array
    rows: Array
    words: Array
    logs: Array
    scores: Array
    keys: Array
    edges: Array


_TYPES = _Prefixes(np.int32, np.int32, np.int64, np.uint64, np.complex128, np.float64, np.uint64, np.uint8)


class _Activations(NamedTuple):
    """Views of one array. Each but ``outputs`` has the shape ``(2, units + 1, rows)``, and ends in ones."""

    inputs: torch.Tensor
    first: torch.Tensor
    second: torch.Tensor
    outputs: Array


@dataclass
class _Block:
    """Consecutive prefixes of one level.

    Attributes:
        rows: The range of their ``rows``.
        parent, start: The block whose children they are, and the first one's place among those.
        ends: The running count of their children, as ``choose_children`` packs it.
        values, weights: Those of the children; the weights only on the way back.
    """

    level: int
    prefixes: _Prefixes
    rows: range
    parent: "_Block | None" = None
    start: int = 0
    activations: _Activations | None = None
    ends: Array = None
    values: Array = None
    weights: Array = None

    def split(self) -> list["_Block"]:
        """Return the second half and then the first."""
        middle = len(self.prefixes.rows) // 2
        row = int(self.prefixes.rows[middle])
        halves = ((middle, None, range(row, self.rows.stop)), (0, middle, range(self.rows.start, row)))
        return [
            _Block(
                self.level,
                _Prefixes(*(each[a:b] for each in self.prefixes)),
                rows,
                self.parent,
                self.start + a,
            )
            for a, b, rows in halves
        ]


class CudaWaveFunction:
    """An ``AutoregressiveWaveFunction`` on a GPU."""

    def __init__(self, architecture: Architecture, masks: MaskTable, dtype: str, device: Device) -> None:
        xp = self._xp = device.xp
        self._architecture, self._masks, self._dtype, self._device = architecture, masks, dtype, device
        self._words = count_words(len(architecture.qubit_order))
        self._kernels = Kernels(xp, "sampler", words=self._words, dtype=dtype)
        self._qubits = xp.asarray(np.array(architecture.qubit_order, np.int32))
        self._transitions = [xp.asarray(table, order="C") for table in masks.transitions]
        self._value_words = [xp.asarray(architecture.pack_values(k)) for k in range(len(masks.transitions))]
        choices = [*masks.mark_choices(architecture.skip_forced), np.zeros(1, bool)]
        self._evaluated = [xp.asarray(marks) for marks in choices]
        self._root_rows = range(int(choices[0][0]))
        self._root = self._allocate(1)
        for array in self._root:
            array[...] = 0
        self._root.edges[...] = 3
        # The second layer's residual connection is h W + h = h (W + 1), so ``load`` adds an identity.
        residual = np.zeros(architecture.n_parameters, dtype)
        for layer in architecture.split_layers(residual)[1::3]:
            layer[:, :-1] = np.eye(architecture.width)
        self._residual = xp.asarray(residual)
        self._weights = xp.empty_like(self._residual)
        self._layers = architecture.split_layers(device.to_torch(self._weights))

    def load(self, parameters: Array) -> None:
        self._parameters = parameters
        self._xp.add(parameters, self._residual, out=self._weights)

    def evaluate(self, determinants: Array) -> Array:
        self._in_torch.load(self._parameters)
        return self._in_torch.evaluate(determinants)

    def sample(self, span: Span, *, key: int, threshold: float, cap: int, learn: bool) -> Leaves:
        xp, n_levels, room = self._xp, len(self._transitions), self._device.free_bytes()
        longest = int(min(_MOST_PREFIXES, max(1, _BLOCK_PART * room // self._measure_prefix())))
        spare = _KEPT_PART * room
        root = self._root._replace(keys=xp.asarray(np.array([key]).view(np.uint64)))
        pending, blocks, leaves = [_Block(0, root, self._root_rows)], [], []
        n_rows = n_prefixes = n_leaves = 0
        while pending:
            block = pending.pop()
            if len(block.prefixes.rows) > longest:
                pending += block.split()
                continue
            activations = self._forward(block)
            children, rows = self._choose(block, activations, span, threshold)
            if len(children.scores) > cap:
                threshold = self._cut(children.scores, cap)
                children, rows = self._choose(block, activations, span, threshold)
            n_rows += len(block.rows)
            n_prefixes += len(block.prefixes.rows)
            if learn:
                spare -= activations.inputs.untyped_storage().nbytes()
                block.activations = activations if spare > 0 else None
                blocks.append(block)
            if block.level + 1 < n_levels and len(children.scores):
                pending.append(_Block(block.level + 1, children, rows, block))
                continue
            leaves.append(children)
            if pending and (n_leaves := n_leaves + len(children.scores)) > cap:
                threshold = min(threshold, self._cut(xp.concatenate([each.scores for each in leaves]), cap))
        words, logs, scores = (
            xp.concatenate(pieces) if len(pieces) > 1 else pieces[0]
            for pieces in zip(*((each.words, each.logs, each.scores) for each in leaves), strict=True)
        )
        return Leaves(Tree(blocks, words, logs, n_rows, n_prefixes), words, logs, scores)

    def compute_gradient(self, sample: Leaves, coefficients: Array) -> Array:
        xp, dtype = self._xp, self._dtype
        gradient = xp.zeros_like(self._weights)
        layers = self._architecture.split_layers(self._device.to_torch(gradient))
        of_leaves = xp.ascontiguousarray(coefficients, np.result_type(dtype, np.complex64)).view(dtype)
        of_leaves = of_leaves.reshape(-1, 2)
        for block in reversed(sample.tree.levels):
            if block.weights is None:  # Its children are the last leaves that are left.
                start = len(of_leaves) - len(block.values)
                of_leaves, block.weights = of_leaves[:start], of_leaves[start:]
            parent = block.parent or _Block(0, self._root, range(0), values=self._root.values)
            if parent.weights is None:
                parent.weights = xp.empty((len(parent.values), 2), dtype)
            self._backward(block, parent.weights[block.start :][: len(block.prefixes.rows)], layers)
            block.weights = None
        return gradient

    def _forward(self, block: _Block) -> _Activations:
        """Evaluate both perceptrons on a block's rows."""
        level, width, n_rows = block.level, self._architecture.width, len(block.rows)
        one, two, three = self._layers[3 * level : 3 * level + 3]
        n_inputs, n_hidden = one.shape[1], 4 * (width + 1)
        array = self._xp.empty((n_inputs + n_hidden + 2 * three.shape[2], n_rows), self._dtype)
        inputs, hidden, outputs = self._device.to_torch(array).split([n_inputs, n_hidden, 2 * three.shape[2]])
        first, second = hidden.view(2, 2, width + 1, n_rows)
        activations = _Activations(inputs.expand(2, -1, -1), first, second, array[n_inputs + n_hidden :])
        if n_rows:
            n_qubits = level * self._architecture.qudit_size
            self._launch("fill_inputs", block, block.prefixes.words, self._qubits, n_qubits, width, array)
            torch.bmm(one.mT, activations.inputs, out=first[:, :-1]).tanh_()
            torch.bmm(two.mT, first, out=second[:, :-1]).tanh_()
            torch.bmm(three.mT, second, out=outputs.view(2, -1, n_rows))
        return activations

    def _choose(
        self, block: _Block, activations: _Activations, span: Span, threshold: float
    ) -> tuple[_Prefixes, range]:
        """Return a block's children within a span and a threshold, and the range of their rows."""
        level, xp = block.level, self._xp
        transitions = self._transitions[level]
        n_values, is_leaf = transitions.shape[1], level + 1 == len(self._transitions)
        lowest = 0 if span.lower is None else int(span.lower[level])
        highest = n_values if span.upper is None else int(span.upper[level]) - is_leaf
        tables = (transitions, n_values, self._evaluated[level + 1], self._value_words[level])
        limits = (lowest, min(highest, n_values - 1), float(threshold))
        known = (activations.outputs, *tables, *limits, *block.prefixes[3:])
        counts = xp.empty(len(block.prefixes.rows), np.int64)
        self._launch("choose_children", block, *known, counts, 0, *self._root)
        block.ends = xp.cumsum(counts) if len(counts) > 1 else counts
        n_rows, count = divmod(int(block.ends[-1]), 2**32)
        children = self._allocate(count)
        if count:
            self._launch("choose_children", block, *known, block.ends, count, *children)
        block.values = children.values
        return children, range(n_rows)

    def _backward(self, block: _Block, totals: Array, gradients: list[torch.Tensor]) -> None:
        """Add a block's part to the layers' gradients, and write its prefixes' weights to ``totals``."""
        level, transitions = block.level, self._transitions[block.level]
        *inputs, outputs = block.activations or self._forward(block)
        array = self._xp.empty((2, transitions.shape[1], len(block.rows)), self._dtype)
        children = (block.ends, block.values, block.weights)
        self._launch("spread_weights", block, outputs, transitions, array.shape[1], *children, totals, array)
        deltas = self._device.to_torch(array)
        for layer in (2, 1, 0) if block.rows else ():
            gradients[3 * level + layer].baddbmm_(inputs[layer], deltas.mT)
            if layer:
                deltas = torch.bmm(self._layers[3 * level + layer][:, :-1], deltas)
                torch.ops.aten.tanh_backward.grad_input(deltas, inputs[layer][:, :-1], grad_input=deltas)

    def _launch(self, kernel: str, block: _Block, *arguments: Any) -> None:
        prefixes, rows = block.prefixes, block.rows
        shared = (prefixes.states, prefixes.rows, rows.start, len(rows), self._evaluated[block.level])
        self._kernels.launch(kernel, len(prefixes.states), *shared, *arguments)

    def _cut(self, scores: Array, cap: int) -> float:
        """Return the ``cap``-th lowest score, as a threshold.

        Each prefix leads to a determinant of its own score, so at least ``cap`` determinants lie within that.
        """
        return float(self._xp.sort(scores)[cap - 1])

    def _allocate(self, count: int) -> _Prefixes:
        shapes = _Prefixes(*[count] * len(_TYPES))._replace(words=(count, self._words))
        return _Prefixes(*map(self._xp.empty, shapes, _TYPES))

    def _measure_prefix(self) -> int:
        """Return the most bytes that a prefix of a block takes, with its deltas and all its children."""
        architecture, n_values = self._architecture, 2**self._architecture.qudit_size
        numbers = len(architecture.qubit_order) + 8 * (architecture.width + 1) + 4 * n_values
        return numbers * np.dtype(self._dtype).itemsize + n_values * (_PREFIX_BYTES + 8 * self._words)

    @cached_property
    def _in_torch(self) -> TorchWaveFunction:
        return TorchWaveFunction(self._architecture, self._masks, self._dtype, self._device)
