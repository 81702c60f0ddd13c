"""PySCF's full configuration interaction (FCI), as a reference energy for the wanted spin and irrep."""

import logging
from collections.abc import Iterable
from math import comb

import numpy as np
from pyscf import fci

from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE
from anqs_dist.limits import require_memory

logger = logging.getLogger(__name__)

MAX_DETERMINANTS = 10**8
_SPIN_PENALTIES = (0.2, 2.0)  # hartree per unit of S^2; the stronger one converges more slowly


def compute_fci_energy(
    h1: np.ndarray,
    eri: np.ndarray,
    nelec: tuple[int, int],
    *,
    orbital_irreps: np.ndarray,
    irreps: Iterable[int],
    pure_spin: bool,
) -> float | None:
    """Return the lowest FCI energy among some irreps, in hartree and without the core energy.

    Args:
        h1: The one-electron integrals in hartree, shape ``(norb, norb)``.
        eri: The two-electron integrals (pq|rs) in hartree, shape ``(norb,) * 4``.
        nelec: The electrons of spin up and of spin down.
        orbital_irreps: The irrep of each orbital, shape ``(norb,)``; all 0 without symmetry.
        irreps: The irreps to search.
        pure_spin: Whether only states with S = |S_z| count.

    Returns:
        The energy, which is infinite if the irreps have no such state. None, with a warning, if the space is
        too large, the integrals lack 8-fold symmetry, or the solver reaches no state of the wanted spin.
    """
    norb = len(h1)
    size = comb(norb, nelec[0]) * comb(norb, nelec[1])
    try:
        if size > MAX_DETERMINANTS or norb > 63:
            raise InputError(f"{size:.3g} determinants in {norb} orbitals are too many")
        if np.abs(eri - eri.transpose(1, 0, 2, 3)).max() > SYMMETRY_TOLERANCE:
            raise InputError("PySCF's solver needs integrals with 8-fold symmetry")
        require_memory(8 * 12 * size, f"{size:,} determinants")
        return min(_solve_irrep(h1, eri, nelec, orbital_irreps, irrep, pure_spin) for irrep in irreps)
    except (InputError, RuntimeError, MemoryError) as error:
        logger.warning("FCI is left out: %s.", error)
        return None


def _solve_irrep(
    h1: np.ndarray,
    eri: np.ndarray,
    nelec: tuple[int, int],
    orbital_irreps: np.ndarray,
    irrep: int,
    pure_spin: bool,
) -> float:
    """Return the lowest energy of the wanted spin in one irrep; infinity if it has no such state.

    Each multiplet with S > S_z has one component at S_z and one at S_z + 1. So the states of higher spin are
    as many as the determinants at S_z + 1. If there are any, the solver minimises

        H + penalty (S^2 - S_z (S_z + 1))

    which raises them, and leaves the states with S = S_z where they are.
    """
    norb, (up, down) = len(h1), sorted(nelec, reverse=True)
    allowed = _find_allowed(orbital_irreps, (up, down), irrep)
    n_higher_spin = 0
    if pure_spin and down and up < norb:
        n_higher_spin = int(_find_allowed(orbital_irreps, (up + 1, down - 1), irrep).sum())
    if allowed.sum() == n_higher_spin:
        return np.inf

    spin_squared = (up - down) / 2 * ((up - down) / 2 + 1)
    for penalty in _SPIN_PENALTIES:
        solver = fci.direct_spin1_symm.FCI().set(verbose=0, orbsym=orbital_irreps, wfnsym=irrep)
        if n_higher_spin:
            solver = fci.addons.fix_spin(solver, shift=penalty, ss=spin_squared)
        # Davidson's method keeps any symmetry of its guess, also one beyond the point group. Noise breaks it.
        diagonal = solver.make_hdiag(h1, eri, norb, (up, down)).reshape(allowed.shape)
        excess = np.where(allowed, diagonal - diagonal[allowed].min(), np.inf)
        guess = np.random.default_rng(0).uniform(0.5, 1.5, allowed.shape) * np.exp(-10 * excess)
        energy, vector = solver.kernel(
            h1, eri, norb, (up, down), ci0=guess / np.linalg.norm(guess), max_cycle=500
        )
        if not solver.converged:
            raise RuntimeError("it did not converge")
        if not n_higher_spin or abs(solver.spin_square(vector, norb, (up, down))[0] - spin_squared) < 1e-5:
            return float(energy)
    raise RuntimeError("it did not reach the wanted spin")


def _find_allowed(orbital_irreps: np.ndarray, nelec: tuple[int, int], irrep: int) -> np.ndarray:
    """Mark the determinants of an irrep, shape ``(spin-up strings, spin-down strings)``."""
    occupied = (fci.cistring.gen_occslst(range(len(orbital_irreps)), count) for count in nelec)
    up, down = (np.bitwise_xor.reduce(orbital_irreps[np.asarray(rows)], axis=1) for rows in occupied)
    return np.equal.outer(up ^ irrep, down)
