"""The terms H_ai c_i that lead from a state to the external space, from a Pauli table and in array code.

This is also the readable twin of the heat-bath searches.
"""

from collections.abc import Iterator

from anqs_dist.kernels.external import HASHES, SortedSums, Terms, compute_hashes, draw_qubit_keys
from anqs_dist.kernels.paper.terms import TermsSearch


class PauliExternalSearch:
    """An ``ExternalSearch`` that tries every flip on every determinant."""

    def __init__(self, terms: TermsSearch, n_qubits: int) -> None:
        self._terms = terms
        self._n_qubits = n_qubits

    def iterate_terms(self, state: Terms, *, threshold: float, salt: int, hashes: range) -> Iterator[Terms]:
        xp = self._terms.xp
        qubit_keys = draw_qubit_keys(self._n_qubits, salt)
        for rows, reached, elements in self._terms.iterate_couplings(state.determinants):
            values = elements.conj() * state.values[rows]
            wanted = xp.flatnonzero(xp.abs(values) > threshold)
            if len(hashes) < HASHES:
                drawn = compute_hashes(reached[wanted], qubit_keys, xp)
                wanted = wanted[(drawn >= hashes.start) & (drawn < hashes.stop)]
            yield Terms(reached[wanted], values[wanted])

    def make_sums(self, words: int) -> SortedSums:
        return SortedSums(self._terms.xp)
