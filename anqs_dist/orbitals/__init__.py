"""Integrals over orbitals, and what follows from them alone: rotations, localisation, mean fields."""
