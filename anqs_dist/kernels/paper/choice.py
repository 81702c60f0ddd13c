"""Which of the paper's searches to use when the user leaves it open."""

from anqs_dist.hamiltonian.pauli import PauliTable

# What one level of the trees costs a determinant, in look-ups; fitted to benchmarks/searches.py.
LOOKUPS_PER_LEVEL = 50


def choose_search(table: PauliTable, n_determinants: int) -> str:
    """Return ``"terms"``, ``"batch"`` or ``"trie"``: whichever needs the fewest look-ups a determinant."""
    lookups = {
        "terms": len(table.xy),
        "batch": n_determinants / 2,
        "trie": LOOKUPS_PER_LEVEL * table.n_qubits,
    }
    return min(lookups, key=lookups.__getitem__)
