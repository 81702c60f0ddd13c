"""Unrestricted FCIDUMPs, which have separate integrals for each spin.

If the spin-down orbitals are an orthogonal transformation of the spin-up ones, both span one space, and the
spin-up integrals alone give a Hamiltonian with the same spectrum. The file does not hold the transformation,
so this is checked through quantities that are invariant under it.
"""

import logging

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.fcidump_records import Records, fill_eri, fill_h1, fill_mixed_eri
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE
from anqs_dist.limits import require_orbitals

logger = logging.getLogger(__name__)

N_BLOCKS = 6  # Molpro's up-up, down-down, up-down, up, down and core blocks; each ends in a line of zeros


def reduce_spin_blocks(records: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from Molpro's IUHF layout."""
    ends = np.flatnonzero(records.ranks == 0)
    if len(ends) != N_BLOCKS:
        raise InputError(
            f"an unrestricted (IUHF) file has {N_BLOCKS} blocks that end in '0 0 0 0', but this has "
            f"{len(ends)}; it may be truncated"
        )
    blocks = np.searchsorted(ends, np.arange(len(records.values)))
    up, down = (records[np.isin(blocks, numbers)] for numbers in ((0, 3), (1, 4)))
    return _reduce(up, down, records[blocks == 2], norb)


def reduce_spin_orbitals(records: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from records over ``2 * norb`` spin orbitals.

    The spins may alternate, or all spin-up orbitals may come first. The order taken is the first in which
    every integral conserves spin: p and q of (pq|rs) have the same spin, and so have r and s.
    """
    records = records[(records.ranks >= 2) & (records.values != 0)]
    used = records.indices > 0
    interleaved = np.divmod(records.indices - 1, 2)[::-1]
    for spins, orbitals in (interleaved, np.divmod(records.indices - 1, norb)):
        first, second = spins[:, 0], np.where(used[:, 2], spins[:, 2], spins[:, 0])
        if (spins[:, ::2] != spins[:, 1::2]).any():
            continue
        indices = np.where(used, orbitals + 1, 0)
        indices[first > second] = indices[first > second][:, [2, 3, 0, 1]]
        spatial = Records(records.values, indices)
        return _reduce(
            spatial[first + second == 0], spatial[first + second == 2], spatial[first != second], norb
        )
    raise InputError(
        f"the indices run to {records.indices.max()}, but are not those of spin orbitals that conserve spin; "
        "check NORB and UHF in the header"
    )


def _reduce(up: Records, down: Records, mixed: Records, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return spin-free ``h1`` and ``eri`` from the up-up, down-down and up-down records, if they agree."""
    require_orbitals(norb, copies=4)
    h1, h1_down, mixed_eri = fill_h1(up, norb), fill_h1(down, norb), fill_mixed_eri(mixed, norb)
    if _agree(h1, h1_down) and all(_acts_alike(fill_eri(spin, norb), mixed_eri) for spin in (up, down)):
        return h1, mixed_eri
    eri = fill_eri(up, norb)
    expected = _compute_invariants(h1, eri, h1)
    if not (
        _agree(expected, _compute_invariants(h1_down, fill_eri(down, norb), h1_down))
        and _agree(expected[:-norb], _compute_invariants(h1, mixed_eri, h1_down)[:-norb])
    ):
        raise InputError(
            "the unrestricted integrals of the two spins are not those of one orbital space (as after "
            "freezing UHF orbitals), or NORB is wrong; spin-dependent Hamiltonians are not supported, so "
            "write the file from RHF or ROHF orbitals"
        )
    logger.info(
        "The file is unrestricted. Both spins span the same space, so the spin-up orbitals serve both."
    )
    return h1, eri


def _acts_alike(same_spin: np.ndarray, mixed: np.ndarray) -> bool:
    """Tell whether same-spin and opposite-spin integrals are those of one spin-free interaction.

    Between like spins only the antisymmetrised (pq|rs) - (ps|rq) enters the Hamiltonian, so programs may omit
    (pp|pp) and more. The two sets thus agree if their difference is symmetric in q and s, and the
    opposite-spin integrals obey (pq|rs) = (rs|pq).
    """
    differences = (one - other for one, other in zip(same_spin, mixed, strict=True))
    is_symmetric = all(
        _agree(block, image) for block, image in zip(mixed, mixed.transpose(2, 3, 0, 1), strict=True)
    )
    return is_symmetric and all(_agree(block, block.transpose(2, 1, 0)) for block in differences)


def _compute_invariants(h1: np.ndarray, eri: np.ndarray, h1_second: np.ndarray) -> np.ndarray:
    """Return the norm of ``eri``, then the eigenvalues of h, J, h + J, h + G and h + K.

        J_pq = sum_r (pq|rr),  K_pq = sum_r (pr|rq),  G_pq = sum_rs (pq|rs) h'_rs / max(1, |h'|)

    h is ``h1``, over the orbitals p and q, and h' is ``h1_second``, over r and s. An orbital rotation U turns
    each matrix M into U^T M U, which has the same eigenvalues. That holds even if r and s are rotated
    differently from p and q, except for K, which sums over one index of each pair.
    """
    coulomb, exchange = np.einsum("pqrr->pq", eri), np.einsum("prrq->pq", eri)
    # G distinguishes a field of opposite sign for the two spins from a rotation of the spin-down orbitals.
    coupled = np.tensordot(eri, h1_second) / max(1.0, float(np.linalg.norm(h1_second)))
    matrices = (h1, coulomb, h1 + coulomb, h1 + coupled, h1 + exchange)
    spectra = [np.linalg.eigvalsh(matrix) for matrix in matrices]
    return np.concatenate([[np.linalg.norm(eri.ravel())], *spectra])


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    return bool(np.allclose(expected, found, rtol=1e-8, atol=SYMMETRY_TOLERANCE))
