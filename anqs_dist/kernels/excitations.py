"""Excitations listed by falling strength, as in heat-bath CI (Holmes, Tubman and Umrigar, 2016)."""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.tables import StringTables
from anqs_dist.limits import require_memory


class ExcitationLists(NamedTuple):
    """Where two particles can go, so that a search stops at the first excitation that is too weak.

    Particles in qubits i < j, of orbitals p and q, read list ``(same_spin * norb + p) * norb + q``. Each
    keeps its spin, and they go to orbitals r and s: the operator is a+(r) a+(s) a(j) a(i).

    Attributes:
        starts: List k is ``starts[k]:starts[k + 1]``; int64.
        targets: ``r << 16 | s``, in uint32.
        elements: The operator's coefficient.
        single_bounds: No single excitation from p to r is stronger than ``single_bounds[p, r]``.
    """

    starts: np.ndarray
    targets: np.ndarray
    elements: np.ndarray
    single_bounds: np.ndarray


def list_excitations(tables: StringTables) -> ExcitationLists:
    """Sort the non-zero double excitations of each pair of orbitals."""
    eri, norb = tables.eri, len(tables.h1)
    require_memory(30.0 * int(np.count_nonzero(eri)), "the sorted excitations")
    targets, elements = [], []
    for same_spin, p, q in np.ndindex(2, norb, norb):
        if q < p + same_spin:
            block = np.zeros((0, 0))
        else:
            block = eri[:, p, :, q]
            block = np.triu(block - block.T) if same_spin else block
        r, s = np.nonzero(block)
        order = np.argsort(-np.abs(block[r, s]), kind="stable")
        targets.append((r << 16 | s)[order].astype(np.uint32))
        elements.append(block[r, s][order])
    bounds = np.abs(tables.h1) + (np.abs(tables.same_spin) + np.abs(tables.other_spin)).sum(axis=2)
    starts = np.cumsum([0, *map(len, targets)])
    return ExcitationLists(starts, np.concatenate(targets), np.concatenate(elements), bounds)
