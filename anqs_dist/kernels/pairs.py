"""What every search for coupled pairs provides."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import Array as Array


class Share(NamedTuple):
    """Part number ``part`` of some work cut into ``parts``. The parts are disjoint and cover it."""

    part: int = 0
    parts: int = 1

    def slice_of(self, length: int) -> slice:
        """Return this share of ``range(length)``."""
        return slice(length * self.part // self.parts, length * (self.part + 1) // self.parts)

    def split(self, pieces: int) -> list["Share"]:
        """Cut this share further. All the shares of one piece of work must be cut alike."""
        return [Share(self.part * pieces + piece, self.parts * pieces) for piece in range(pieces)]


class Pairs(NamedTuple):
    """Off-diagonal elements ``H[rows, cols] = values`` of a Hermitian matrix, each unordered pair once.

    ``rows`` and ``cols`` are int32 positions in the batch; ``values`` is float64 or complex128.
    """

    rows: Array
    cols: Array
    values: Array


class PairSearch(Protocol):
    """Finds the matrix of one Hamiltonian among distinct packed determinants, shape ``(n, words)``.

    Arrays in and out live on the search's device. All methods may be called from several threads.
    """

    def diagonal(self, determinants: Array) -> Array:
        """Return the float64 diagonal elements."""

    def list_slots(self, determinants: Array, n_slots: int) -> "Array | None":
        """Return the slots of each determinant's tasks (see ``partition.py``), shape ``(tasks, n)``.

        None means that the search has no tasks, and that each share needs the whole batch. A slot is counted
        from the end, as a negative number, if the determinant adds little to its cost.
        """
        return None

    def index(self, determinants: Array, partition: Partition | None = None) -> Any:
        """Do the work that several shares have in common.

        With a partition, the determinants need only be those that it marks for these shares.
        """

    def pairs(self, index: Any, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs of an indexed batch, in chunks of bounded size."""

    def halve_pairs(self, index: Any, share: Share) -> Iterator[Pairs]:
        """Yield pairs that add up to all once their mirror images (see ``spin_flip.py``) are added.

        The batch must hold the mirror image of each determinant. A tuned search finds only half of the pairs.
        """
        return (chunk._replace(values=chunk.values / 2) for chunk in self.pairs(index, share))
