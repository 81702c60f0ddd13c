"""The Hamiltonian, as integrals or Pauli terms, and its symmetry sector."""
