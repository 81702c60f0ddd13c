"""Symmetry masks: the values of a qudit after which a determinant can still end in the wanted sector."""

from dataclasses import dataclass

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.hamiltonian.sector import Sector


@dataclass(frozen=True, eq=False)
class MaskTable:
    """A finite automaton that reads qudits and accepts exactly the sector's determinants.

    A prefix's *state* stands for its electron counts and Z2 parities so far; the empty prefix has state 0.
    Every allowed prefix can be completed, so no probability is lost and no sample is thrown away.

    Attributes:
        transitions: For each level, the next state, or -1 if forbidden; int32, shape ``(states, values)``.
        size: The number of determinants in the sector, exact up to 2^53.
    """

    transitions: list[np.ndarray]
    size: float

    def mark_choices(self, skip_forced: bool) -> list[np.ndarray]:
        """Tell, for each level, which states need the network: all, or those that allow several values."""
        return [(table >= 0).sum(axis=1) > skip_forced for table in self.transitions]


def build_mask_table(architecture: Architecture, sector: Sector) -> MaskTable:
    """Go backwards to the states from which the sector can be reached, then forwards to those that occur.

    Until it is numbered, a state is a *code*: its quantum numbers as the digits of a mixed-radix integer.
    """
    masks = sector.count_masks + sector.parity_masks
    n_counts = len(sector.count_masks)
    radices = np.array(
        [count + 1 for count in sector.counts] + [2] * len(sector.parity_masks), dtype=np.int64
    )
    strides = np.cumprod(radices) // radices

    def move(codes: np.ndarray, level: int, direction: int) -> np.ndarray:
        """Return the code after (or before) each value, or -1; shape ``(codes, values)``."""
        qubits = architecture.qudits[level]
        in_mask = np.array([[mask >> qubit & 1 for mask in masks] for qubit in qubits], dtype=np.int64)
        steps, kinds = np.unique(architecture.list_value_bits(level) @ in_mask, axis=0, return_inverse=True)
        quantum_numbers = (codes[:, None] // strides % radices)[:, None] + direction * steps
        quantum_numbers[..., n_counts:] %= 2
        valid = ((quantum_numbers >= 0) & (quantum_numbers < radices)).all(axis=2)
        return np.where(valid, quantum_numbers @ strides, -1)[:, kinds.ravel()]

    n_levels = len(architecture.qudits)
    viable = [np.array([np.array(sector.counts + sector.parities, dtype=np.int64) @ strides])]
    for level in range(n_levels - 1, 0, -1):
        before = move(viable[0], level, -1)
        viable.insert(0, np.unique(before[before >= 0]))

    transitions = []
    codes = np.zeros(1, dtype=np.int64)
    paths: np.ndarray = np.ones(1)
    for level in range(n_levels):
        after = move(codes, level, +1)
        allowed = np.isin(after, viable[level])
        table = np.full(after.shape, -1, dtype=np.int32)
        codes, table[allowed] = np.unique(after[allowed], return_inverse=True)
        paths = np.bincount(table[allowed], weights=paths[np.nonzero(allowed)[0]])
        transitions.append(table)
    return MaskTable(transitions, float(paths[0]))
