"""Which of the paper's searches to use when the user leaves it open."""

from anqs_dist.hamiltonian.pauli import PauliTable


def choose_search(table: PauliTable, n_determinants: int) -> str:
    """Return ``"terms"``, ``"batch"`` or ``"trie"``, whichever is expected to be fastest."""
    candidates = {"terms": len(table.xy), "batch": n_determinants / 2, "trie": 400 * table.n_qubits}
    return min(candidates, key=candidates.__getitem__)
