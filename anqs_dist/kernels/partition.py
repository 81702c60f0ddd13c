"""Who finds which coupled pairs, so that a worker needs only some of a batch.

Two coupled determinants leave the same *residue* when one or two particles are taken out of each. Pairs are
grouped into *tasks* by one spin's part of that residue: the spin-down string if only spin-up particles move,
and otherwise what is left of the spin-up string. A determinant with n spin-up particles is thus in n + 2
tasks, however many workers there are.

Tasks are hashed into *slots*. The slots are laid along a line, each as long as its estimated cost, and the
line is cut into equal cells, which are dealt to the parts in turn. A slot that covers several cells is shared
by a second hash, of the rest of the residue. Each part gets two cells: more would average out errors of the
estimate, but cut more families.

Tasks that differ only in the orbitals that a reference determinant fills are hashed into one *family* of
neighbouring slots. Most of a determinant's tasks are of one family, so it is needed by fewer workers still.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.rows import Array

CELL_BITS = 24
"""A cell is two to this power long."""
SECOND_HASHES = 256
"""The number of values of the second hash, spread evenly along a slot."""

FAMILY_SLOTS = 32
"""The number of slots in a family. The odd ones hold the tasks in which both spins move."""

_CELLS_PER_PART = 2
_SLOTS_PER_PART = 1024
_MOST_SLOTS = 1 << 17
# In trained networks' batches and in selected spaces, a determinant in a task of n has about so many times
# sqrt(n) pairs, if one spin moves and if both do. Listing it costs as much as about two pairs.
_PAIR_FACTORS, _LISTING_COST = (1.6, 0.5), 2.0


class Partition(NamedTuple):
    """Slot k is ``starts[k]`` to ``starts[k + 1]``, in int64 on the host. Cell c goes to part c % parts."""

    starts: np.ndarray
    parts: int

    @classmethod
    def balance(cls, sizes: np.ndarray, parts: int) -> "Partition":
        """Give the parts equal work, from the number of determinants in each slot."""
        # Square roots round alike on every processor, and all workers must get the same answer.
        costs = sizes * (_LISTING_COST + (np.sqrt(sizes).reshape(-1, 2) * _PAIR_FACTORS).ravel())
        ends = np.cumsum(costs)
        length = _CELLS_PER_PART * parts << CELL_BITS
        return cls(np.append(0, ends * ((length - 1) / max(1.0, ends[-1]))).astype(np.int64), parts)

    @classmethod
    def spread(cls, parts: int) -> "Partition":
        """Give the parts equally many slots, without a look at the batch."""
        return cls.balance(np.ones(count_slots(parts) if parts > 1 else FAMILY_SLOTS), parts)

    def mark_receivers(self, slots: Array, n_workers: int, xp: ModuleType) -> Array:
        """Tell which workers need each determinant, if each takes as many consecutive parts.

        Args:
            slots: Those of each determinant's tasks, shape ``(tasks, n)``.
            n_workers: A divisor of ``parts``.
            xp: The array module of ``slots``.

        Returns:
            Booleans of shape ``(n, n_workers)``.
        """
        first = self.starts[:-1] >> CELL_BITS
        n_cells = (np.maximum(self.starts[1:] - 1, self.starts[:-1]) >> CELL_BITS) - first + 1
        owners = np.arange(_CELLS_PER_PART * self.parts) % self.parts // (self.parts // n_workers)
        needs = np.zeros((len(first), n_workers), bool)
        needs[np.arange(len(first)), owners[first]] = True
        for slot in np.flatnonzero(n_cells > 1):
            needs[slot, owners[first[slot] : first[slot] + n_cells[slot]]] = True
        table = xp.asarray(needs)
        marks = table.take(slots[0], axis=0)
        for task in slots[1:]:
            marks |= table.take(task, axis=0)
        return marks


def count_slots(parts: int) -> int:
    """Return into how many slots to hash the tasks."""
    return min(_SLOTS_PER_PART * parts, _MOST_SLOTS)
