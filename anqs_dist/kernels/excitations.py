"""Double excitations by falling |H|, as in heat-bath CI (Holmes, Tubman and Umrigar, arXiv:1606.07453).

Up to its sign, the element of pq -> rs is (pr|qs), less (ps|qr) for equal spins. It does not depend on the
other electrons, so one sorted list for each pair of orbitals serves every determinant.
"""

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
        elements: The operator's coefficient, in hartree.
        single_bounds: |h_pr| plus the moduli of all that other particles can add, shape ``(norb, norb)``.
            No single excitation from p to r is stronger.
    """

    starts: np.ndarray
    targets: np.ndarray
    elements: np.ndarray
    single_bounds: np.ndarray


def list_excitations(tables: StringTables) -> ExcitationLists:
    """Sort the non-zero double excitations of each pair of orbitals, to eight digits."""
    eri = tables.eri
    norb = len(eri)
    require_memory(30.0 * int(np.count_nonzero(eri)), "the sorted excitations")
    targets, elements = [], []
    counts = [np.zeros(1, np.int64)]
    orbitals = np.arange(norb)
    is_ordered = np.triu(np.ones((norb, norb), bool), 1)
    for same_spin, p in np.ndindex(2, norb):
        block = eri[:, p].transpose(2, 0, 1).copy()  # At [q, r, s].
        if same_spin:
            block = (block - block.transpose(0, 2, 1)) * is_ordered
            block[:, :, p] = block[orbitals, orbitals] = 0
        # No particle goes where one of the two already is. These Coulomb terms would head every list.
        block[: p + same_spin] = block[:, p] = block[orbitals, :, orbitals] = 0
        q, r, s = (each.astype(np.uint64) for each in np.nonzero(block))
        # Positive floats sort as their bits do, so the top 40 bits, inverted, sort by falling modulus.
        weakness = ~np.abs(block[q, r, s]).view(np.uint64) << 1 >> 24
        keys = np.sort(q << 56 | weakness << 16 | r << 8 | s)  # An orbital's number fits in a byte.
        r, s = keys >> 8 & 255, keys & 255
        targets.append((r << 16 | s).astype(np.uint32))
        elements.append(block[q, r, s])
        counts.append(np.bincount(q.view(np.int64), minlength=norb))
    bounds = np.abs(tables.h1) + (np.abs(tables.same_spin) + np.abs(tables.other_spin)).sum(axis=2)
    starts = np.cumsum(np.concatenate(counts))
    return ExcitationLists(starts, np.concatenate(targets), np.concatenate(elements), bounds)
