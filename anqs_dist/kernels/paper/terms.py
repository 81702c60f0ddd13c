"""The paper's LoopOverTerms: apply every flip to every determinant, and look the result up in the batch."""

from collections.abc import Iterator

from anqs_dist.kernels.pairs import Array, Pairs, Share
from anqs_dist.kernels.paper.elements import MatrixElement
from anqs_dist.kernels.partition import Partition
from anqs_dist.kernels.rows import RowSet


class TermsSearch(MatrixElement):
    """A search whose cost is the batch size times the number of flips."""

    def index(self, determinants: Array, partition: Partition | None = None) -> RowSet:
        """Prepare the batch for look-up."""
        return RowSet(determinants, self.xp)

    def pairs(self, index: RowSet, share: Share) -> Iterator[Pairs]:
        """Yield one share of the coupled pairs."""
        # Rows are dealt out in turn, because a batch tends to begin with its best-connected determinants.
        mine = index.words[share.part :: share.parts]
        for turns, flips, cols in index.find_xors(mine, self.flips, self.choose_chunk()):
            yield self.make_pairs(index.words, share.part + share.parts * turns, cols, flips)

    def iterate_couplings(self, determinants: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield every non-zero off-diagonal element of these rows, whether or not it stays in the batch.

        Each chunk is bounded, is not empty, and holds ``(rows, coupled determinants, H[row, coupled])``.
        """
        xp = self.xp
        n_flips = len(self.flips)
        total = len(determinants) * n_flips
        chunk = self.choose_chunk()
        for start in range(0, total, chunk):
            candidates = xp.arange(start, min(total, start + chunk))
            rows, flips = candidates // n_flips, candidates % n_flips
            values = self.evaluate(determinants[rows], flips)
            kept = xp.flatnonzero(values != 0)
            if len(kept):
                yield rows[kept], determinants[rows[kept]] ^ self.flips[flips[kept]], values[kept]
