"""The paper's LoopOverBatch: XOR every two determinants, and look the result up among the flips."""

from collections.abc import Iterator

from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.paper.elements import MatrixElement
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import RowSet

# The upper triangle is covered by this many bands of rows, each starting at the diagonal.
BANDS = 16


class BatchSearch(MatrixElement):
    """A search whose cost is the square of the batch size, whatever the number of terms."""

    def __init__(self, table: PauliTable, device: Device) -> None:
        super().__init__(table, device)
        self._flip_set = RowSet(self.flips, self.xp)

    def index(self, determinants: Array, partition: Partition | None = None) -> Array:
        """Return the batch, which needs no preparation."""
        return determinants

    def pairs(self, index: Array, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs. Rows are dealt out in turn, as early ones are longer."""
        height = share.parts * (len(index) // (share.parts * BANDS) + 1)
        for top in range(share.part, len(index), height):
            band = index[top : top + height : share.parts]
            for turns, later, flips in self._flip_set.find_xors(band, index[top:], self.choose_chunk()):
                yield self.make_pairs(index, top + share.parts * turns, top + later, flips)
