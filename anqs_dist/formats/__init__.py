"""Readers of geometries, basis sets, integrals and qubit operators, and the detection of their formats."""
