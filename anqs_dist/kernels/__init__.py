"""Coupled pairs and matrix elements among packed determinants."""
