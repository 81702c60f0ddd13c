"""Molecules that many tests use, built once in each process, with PySCF's FCI energy beside them."""

from functools import cache

from anqs_dist import load_hamiltonian

LIH = "Li 0 0 0; H 0 0 1.5949"
WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
NITROGEN = "N 0 0 0; N 0 0 1.112"


@cache
def load(geometry, **options):
    return load_hamiltonian(geometry, **{"references": "fci", "unit": "angstrom"} | options)
