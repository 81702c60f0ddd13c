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
    for same_spin in (False, True):
        r, s = np.triu_indices(norb, 1) if same_spin else np.indices((norb, norb)).reshape(2, -1)
        codes, places = (r << 16 | s).astype(np.uint32), np.arange(len(r), dtype=np.uint64)
        for p in range(norb):
            q = np.arange(p + same_spin, norb)
            block = eri[:, p, :, p + same_spin :].transpose(2, 0, 1).copy()  # At [q, r, s].
            # No particle goes where one of the two already is. These Coulomb terms would head every list.
            block[:, p] = block[np.arange(len(q)), :, q] = 0
            if same_spin:
                block[:, :, p] = block[np.arange(len(q)), q] = 0
            rows = block[:, r, s] - block[:, s, r] if same_spin else block.reshape(len(q), -1)
            # Positive floats sort as their bits do, so the top 40 bits, inverted, sort by falling modulus.
            keys = ~np.abs(rows, order="C").view(np.uint64) << 1 >> 24 << 16 | places
            keys.sort()
            order, own = (keys & 0xFFFF).view(np.int64), np.count_nonzero(rows, axis=1)
            for row, ranking, count in zip(rows, order, own.tolist(), strict=True):
                targets.append(codes[ranking[:count]])
                elements.append(row[ranking[:count]])
            counts.append(np.pad(own, (norb - len(q), 0)))
    bounds = np.abs(tables.h1) + (np.abs(tables.same_spin) + np.abs(tables.other_spin)).sum(axis=2)
    starts = np.cumsum(np.concatenate(counts))
    return ExcitationLists(starts, np.concatenate(targets), np.concatenate(elements), bounds)
