"""One share of the coupled pairs of an operator among a batch of determinants."""

from collections.abc import Iterable
from typing import Any

from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch, Share


class MatrixShare:
    """The shares' products add up to that of the whole matrix less its diagonal.

    The first product finds the pairs and keeps them if they fit in ``max_bytes``. If not, every product
    finds them again, which is a few times slower and needs one chunk of memory.

    Attributes:
        n_pairs: The number of pairs in this share, known after the first product.
    """

    def __init__(self, device: Device, search: PairSearch, index: Any, share: Share, max_bytes: int) -> None:
        self._device = device
        self._search = search
        self._index = index
        self._share = share
        self._max_bytes = max_bytes
        self._kept: list[Pairs] | None = None
        self.n_pairs = 0

    def add_product(self, vector: Array, out: Array) -> Array:
        """Add this share's product with a vector to ``out``, and return that."""
        for chunk in self.iterate():
            self._device.add_product(chunk, vector, out)
        return out

    def iterate(self) -> Iterable[Pairs]:
        """Return this share's pairs, in chunks."""
        return self._find_pairs() if self._kept is None else self._kept

    def _find_pairs(self) -> Iterable[Pairs]:
        kept, n_bytes, self.n_pairs = [], 0, 0
        for chunk in self._search.pairs(self._index, self._share):
            self.n_pairs += len(chunk.rows)
            n_bytes += sum(array.nbytes for array in chunk)
            kept.append(chunk)
            if n_bytes > self._max_bytes:
                kept.clear()
                self._max_bytes = 0
            yield chunk
        if n_bytes <= self._max_bytes:
            self._kept, self._index = kept, None
