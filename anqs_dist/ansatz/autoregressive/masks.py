"""Which qudit values keep a prefix on its way into the symmetry sector."""

from dataclasses import dataclass

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.hamiltonian.sector import Sector


@dataclass(frozen=True, eq=False)
class MaskTable:
    """An automaton that accepts exactly the sector, and in which no prefix is a dead end.

    A prefix's state stands for its counts and parities so far. The empty prefix has state 0.

    Attributes:
        transitions: For each level, the next state, or -1 if forbidden; int32, shape ``(states, values)``.
        size: The number of determinants in the sector, exact up to 2^53.
    """

    transitions: list[np.ndarray]
    size: float

    def mark_choices(self, skip_forced: bool) -> list[np.ndarray]:
        """Tell, for each level, at which states the network is evaluated."""
        return [(table >= 0).sum(axis=1) > skip_forced for table in self.transitions]


def build_mask_table(architecture: Architecture, sector: Sector) -> MaskTable:
    """Find the states from which the sector can be reached, then those of them that the root reaches."""
    masks = sector.count_masks + sector.parity_masks
    n_counts = len(sector.count_masks)
    radices = np.array(
        [count + 1 for count in sector.counts] + [2] * len(sector.parity_masks), dtype=np.int64
    )
    strides = np.cumprod(radices) // radices

    def move(codes: np.ndarray, level: int, direction: int) -> np.ndarray:
        """Return the code after (or before) each value, or -1; shape ``(codes, values)``."""
        qubits = architecture.qudits[level]
        under = np.array([[mask >> qubit & 1 for mask in masks] for qubit in qubits], dtype=np.int64)
        steps, kinds = np.unique(architecture.list_value_bits(level) @ under, axis=0, return_inverse=True)
        charges = (codes[:, None] // strides % radices)[:, None] + direction * steps
        charges[..., n_counts:] %= 2
        valid = ((charges >= 0) & (charges < radices)).all(axis=2)
        return np.where(valid, charges @ strides, -1)[:, kinds.ravel()]

    n_levels = len(architecture.qudits)
    alive = [np.array([np.array(sector.counts + sector.parities, dtype=np.int64) @ strides])]
    for level in range(n_levels - 1, 0, -1):
        before = move(alive[0], level, -1)
        alive.insert(0, np.unique(before[before >= 0]))

    transitions, codes = [], np.zeros(1, dtype=np.int64)
    paths: np.ndarray = np.ones(1)
    for level in range(n_levels):
        after = move(codes, level, +1)
        allowed = np.isin(after, alive[level])
        table = np.full(after.shape, -1, dtype=np.int32)
        codes, table[allowed] = np.unique(after[allowed], return_inverse=True)
        paths = np.bincount(table[allowed], weights=paths[np.nonzero(allowed)[0]])
        transitions.append(table)
    return MaskTable(transitions, float(paths[0]))
