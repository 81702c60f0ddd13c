"""The Z2 symmetries of a Hamiltonian given by integrals, found from which integrals vanish."""

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.sector import find_parity_masks

# Smaller integrals count as noise from the SCF. Ignoring them narrows the space, so energies stay
# variational, and costs their square.
NOISE = 1e-7


def find_orbital_parities(integrals: Integrals) -> tuple[int, ...]:
    """Return a basis of the qubit masks whose parity is conserved, beyond the electron counts.

    A mask covers both spins of its orbitals, so each of these symmetries commutes with total spin.
    """
    norb = integrals.norb
    flips = [(1 << p) ^ (1 << q) for p in range(norb) for q in range(norb)]
    eri = integrals.eri.reshape(norb**2, norb**2)
    # An integral (pq|rs) makes the excitations pq and rs alike under every symmetry. Walking the classes
    # of this relation leaves norb^2 conditions in place of norb^4.
    conditions = {flips[pair] for pair in np.flatnonzero(np.abs(integrals.h1) > NOISE)}
    unseen = np.ones(norb**2, dtype=bool)
    for root in range(norb**2):
        pending = [root] if unseen[root] else []
        while pending:
            alike = np.flatnonzero(unseen & (np.abs(eri[pending.pop()]) > NOISE)).tolist()
            unseen[alike] = False
            conditions.update(flips[root] ^ flips[pair] for pair in alike)
            pending += alike
    masks = find_parity_masks(sorted(conditions), norb, implied=[2**norb - 1])
    return tuple(sum(3 << 2 * p for p in range(norb) if mask >> p & 1) for mask in masks)
