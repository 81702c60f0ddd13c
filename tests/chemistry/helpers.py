"""Small molecules, an independent FCI, and an FCIDUMP writer for the tests of the input routes."""

from functools import cache
from itertools import product

import numpy as np
from pyscf import fci

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.formats.zmatrix import parse_geometry
from anqs_dist.hamiltonian.molecule import build_integrals

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
WATER_FCI = -75.01257824
LIH = "Li 0 0 0; H 0 0 1.5949"
LIH_FCI = -7.88240341


@cache
def build(geometry, **options):
    return build_integrals(parse_geometry(geometry), MoleculeOptions(**options))


def solve_fci(integrals):
    """The lowest energy with the integrals' electron counts, of any spin and irrep."""
    arguments = integrals.h1, integrals.eri, integrals.norb, integrals.nelec
    return fci.direct_spin1.kernel(*arguments, ecore=integrals.core_energy)[0]


def make_random_arrays(norb, seed=0):
    """Random ``h1`` and ``eri`` with 8-fold symmetry, the latter positive like a Coulomb interaction."""
    matrices = np.random.default_rng(seed).normal(size=(norb**2 + 1, norb, norb)) / norb
    matrices += matrices.transpose(0, 2, 1).copy()
    matrices[1] += 2 * np.eye(norb)
    return matrices[0], np.einsum("lpq,lrs->pqrs", matrices[1:], matrices[1:])


def is_canonical(p, q, r, s):
    return p >= q and r >= s and (p, q) >= (r, s)


def list_eri(eri, keep=is_canonical):
    """Rows of value and indices from 1."""
    indices = [index for index in product(range(len(eri)), repeat=4) if keep(*index) and eri[index]]
    return [(eri[index], *(orbital + 1 for orbital in index)) for index in indices]


def list_h1(h1):
    return [(h1[p, q], p + 1, q + 1, 0, 0) for p in range(len(h1)) for q in range(p + 1) if h1[p, q]]


def format_rows(rows):
    return "".join(f"{value:24.16E} {p:3} {q:3} {r:3} {s:3}\n" for value, p, q, r, s in rows)


def format_fcidump(h1, eri, keys="NELEC=2,MS2=0,", core_energy=0.5, keep=is_canonical):
    rows = [*list_eri(eri, keep), *list_h1(h1), (core_energy, 0, 0, 0, 0)]
    return f" &FCI NORB={len(h1)},{keys}\n &END\n{format_rows(rows)}"
