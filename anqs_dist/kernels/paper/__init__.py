"""The three searches of arXiv:2408.07625 for any Pauli table, as array code for NumPy and CuPy."""
