"""The tuned search for Hamiltonians given by integrals."""
