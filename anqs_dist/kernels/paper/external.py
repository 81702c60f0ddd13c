"""Outside couplings from a Pauli table, as array code. It is also the readable twin of the tuned searches."""

from collections.abc import Iterator

import numpy as np

from anqs_dist.kernels.external import Outside, compute_lots, draw_qubit_keys
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.paper.terms import TermsSearch
from anqs_dist.kernels.rows import RowSet, sum_by_position, unique_rows

_BYTES_PER_TERM = 200


class TermsOutsideSearch:
    """An ``OutsideSearch`` that tries every flip on every determinant."""

    def __init__(self, terms: TermsSearch, n_qubits: int) -> None:
        self._terms, self._xp, self._n_qubits = terms, terms.xp, n_qubits

    def expand(
        self,
        determinants: Array,
        coefficients: Array,
        *,
        threshold: float,
        salt: int,
        lots: range,
        max_bytes: int,
    ) -> Iterator[Outside]:
        xp, inside = self._xp, RowSet(determinants, self._xp)
        pending = [lots]
        while pending:
            lots, reached, terms, count = pending.pop(), [], [], 0
            for rows, coupled, elements in self._terms.iterate_couplings(determinants):
                products = elements.conj() * coefficients[rows]
                strong = xp.abs(products) > threshold
                coupled, products = coupled[strong], products[strong]
                drawn = self._draw_lots(coupled, salt)
                wanted = (drawn >= lots.start) & (drawn < lots.stop) & (inside.find(coupled) < 0)
                reached.append(coupled[wanted])
                terms.append(products[wanted])
                count += len(terms[-1])
                if count > max(max_bytes // _BYTES_PER_TERM, len(determinants)) and len(lots) > 1:
                    pending += [lots[: len(lots) // 2], lots[len(lots) // 2 :]]
                    break
            else:
                if count:
                    found, positions = unique_rows(xp.concatenate(reached), xp)
                    sums = sum_by_position(xp.concatenate(terms), positions, len(found), xp)
                    yield Outside(found, sums, self._draw_lots(found, salt))

    def _draw_lots(self, determinants: Array, salt: int) -> Array:
        keys = self._xp.zeros(len(determinants), dtype=np.uint64)
        for qubit, key in enumerate(draw_qubit_keys(self._n_qubits, salt)):
            keys ^= (determinants[:, qubit // 64] >> np.uint64(qubit % 64) & np.uint64(1)) * key
        return compute_lots(keys)
