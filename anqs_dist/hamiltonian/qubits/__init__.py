"""Hamiltonians that are given as Pauli strings, and the encodings between qubits and fermions."""
