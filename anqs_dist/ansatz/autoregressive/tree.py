"""The prefix tree, on which a prefix is evaluated once for all its determinants.

The network decides a determinant one *qudit*, a group of qubits, at a time:

    psi(x) = product over the levels k of psi(x_k | x_1 ... x_k-1).

A *prefix* is the values of the first few qudits, and its children add one more. Arrays here are tensors in
the ``portable`` implementation, and NumPy's in the ``fused`` one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from anqs_dist.kernels.pairs import Array

# A conditional probability never counts as less than this, so every determinant of the sector can be drawn.
LEAST_PROBABILITY = 1e-30


class Activations(NamedTuple):
    """What a level computed, in n rows. Row 0 stands for every prefix that is skipped.

    Attributes:
        inputs: Shape ``(n, qubits so far)``.
        first, second: The hidden layers of both perceptrons, shape ``(2, n, width)``.
        probabilities: The conditional probability of each value, shape ``(n, values)``; all 1 in row 0.
    """

    inputs: Array
    first: Array
    second: Array
    probabilities: Array


class Prefixes(NamedTuple):
    """The prefixes of one level, for a sampler to choose among their children.

    Attributes:
        level: The level that decides their next qudit.
        states: Their rows in that level's mask table.
        log_probabilities: Their own, in float64.
        rows: Their rows in ``probabilities``.
        probabilities: The conditional ones of the children that the mask table allows.
    """

    level: int
    states: Array
    log_probabilities: Array
    rows: Array
    probabilities: Array


Chooser: TypeAlias = Callable[[Prefixes], tuple[Array, Array]]
"""Called for each level in turn; returns the chosen children's parents and values, in rising order."""


class Level(NamedTuple):
    """A level's activations, each prefix's row there, and each child's parent and value."""

    activations: Activations
    rows: Array
    parents: Array
    values: Array


@dataclass(frozen=True)
class Tree:
    """The determinants that a chooser reached, with all that their gradient needs.

    Attributes:
        levels: Each ``Level``; on a GPU, each block of one.
        determinants: Packed (in int64, if in torch), in the order of their qudit values.
        log_amplitudes: log|psi| + i phase, in complex128.
        n_rows: The number of rows that went through the network.
        n_prefixes: The number of prefixes, skipped ones included.
    """

    levels: list[Any]
    determinants: Array
    log_amplitudes: Array
    n_rows: int
    n_prefixes: int
