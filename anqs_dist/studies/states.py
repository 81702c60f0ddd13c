"""Following the states of a curve from one geometry to the next, through their crossings.

A root goes on as the state that it overlaps most. The orbitals differ between geometries, so by Löwdin's rule

    <Psi|Psi'> = sum_ij c_i c'_j det(S[occupied in i, occupied in j]),

where S holds the overlaps of the two sets of spin orbitals. Both sets are written over orthogonalised atomic
orbitals, which move with their atoms. The leading determinants are enough to tell the states apart, so a
point stores only a *sketch* of its roots: the 40 largest coefficients of each, renormalised.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations, count, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linear_sum_assignment

from anqs_dist.bits import unpack_bits

_LEADING = 40
# A root whose squared overlap with every earlier one is less than this has come down from above them.
_LEAST_OVERLAP = 0.15
# In hartree: states that are nearer than this on either side count as degenerate, and do not cross.
_LEAST_GAP = 5e-4

Sketch = Mapping[str, np.ndarray]
"""A point's active ``orbitals``, shape ``(nao, norb)``, and what ``sketch_roots`` returns."""


class Crossing(NamedTuple):
    """Two followed states, and where their energies meet, by linear interpolation."""

    states: tuple[int, int]
    position: float


def sketch_roots(states: Sequence[tuple[np.ndarray, np.ndarray]]) -> dict[str, np.ndarray]:
    """From each root's determinants and coefficients to the leading ones of all, end to end.

    The coefficients have the shape ``(roots, determinants)``, with zeros for the other roots' determinants.
    """
    leading = [np.argsort(-np.abs(coefficients), kind="stable")[:_LEADING] for _, coefficients in states]
    determinants, vectors = (
        [state[part][rows] for state, rows in zip(states, leading, strict=True)] for part in (0, 1)
    )
    coefficients = block_diag(*(vector / np.linalg.norm(vector) for vector in vectors))
    return {"roots.determinants": np.vstack(determinants), "roots.coefficients": coefficients}


def follow_states(sketches: Sequence[Sketch]) -> list[list[int]]:
    """Return, for each point along a curve, the number of the state that each of its roots is.

    States are numbered as they first appear. Neighbouring points' roots are matched one to one, so that the
    sum of their squared overlaps is largest.
    """
    fresh = count()
    labels = [[next(fresh) for _ in sketches[0]["roots.coefficients"]]]
    for before, after in pairwise(sketches):
        squares = _measure_overlaps(before, after) ** 2
        pairs = zip(*linear_sum_assignment(squares, maximize=True), strict=True)
        heirs = {new: labels[-1][old] for old, new in pairs if squares[old, new] > _LEAST_OVERLAP}
        labels.append([heirs[root] if root in heirs else next(fresh) for root in range(squares.shape[1])])
    return labels


def find_crossings(energies: Mapping[int, Mapping[float, float]]) -> list[Crossing]:
    """Return where states change their order, given each one's energy at each position that it has."""
    crossings = []
    for (one, first), (other, second) in combinations(energies.items(), 2):
        gaps = [(position, first[position] - second[position]) for position in first if position in second]
        for (start, before), (stop, after) in pairwise(each for each in gaps if abs(each[1]) > _LEAST_GAP):
            if before * after < 0:
                crossings.append(Crossing((one, other), start + (stop - start) * before / (before - after)))
    return sorted(crossings, key=lambda crossing: crossing.position)


def _measure_overlaps(before: Sketch, after: Sketch) -> np.ndarray:
    """Return <root|root'> for each two; zeros if the points are not of one molecule."""
    left, right = before["roots.coefficients"], after["roots.coefficients"]
    rows, columns = (_list_occupied(each) for each in (before, after))
    if before["orbitals"].shape != after["orbitals"].shape or rows.shape[1] != columns.shape[1]:
        return np.zeros((len(left), len(right)))
    spin_orbitals = np.kron(before["orbitals"].T @ after["orbitals"], np.eye(2))
    overlaps = [np.linalg.det(spin_orbitals[row][:, columns].transpose(1, 0, 2)) for row in rows]
    return left @ np.array(overlaps) @ right.T


def _list_occupied(sketch: Sketch) -> np.ndarray:
    """Return each determinant's occupied spin orbitals, shape ``(determinants, electrons)``."""
    bits = unpack_bits(sketch["roots.determinants"], 2 * sketch["orbitals"].shape[1])
    return np.nonzero(bits)[1].reshape(len(bits), -1)
