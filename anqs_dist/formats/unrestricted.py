"""FCIDUMPs with separate integrals for each spin.

If the spin-down orbitals are a rotation of the spin-up ones, the spin-up integrals alone give the same
Hamiltonian. That is checked through quantities that no rotation changes.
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
    """Return spin-free ``h1`` and ``eri`` from lines over ``2 * norb`` spin orbitals, in either order."""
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
    """Between like spins only (pq|rs) - (ps|rq) has any effect, so writers may leave out (ii|ii) and more."""
    differences = (one - other for one, other in zip(same_spin, mixed, strict=True))
    is_symmetric = all(
        _agree(block, image) for block, image in zip(mixed, mixed.transpose(2, 3, 0, 1), strict=True)
    )
    return is_symmetric and all(_agree(block, block.transpose(2, 1, 0)) for block in differences)


def _compute_invariants(h1: np.ndarray, eri: np.ndarray, h1_second: np.ndarray) -> np.ndarray:
    """Return a norm and some spectra. All but the last spectrum allow each pair its own rotation.

    ``h1`` is over the orbitals of the first pair of ``eri``, and ``h1_second`` over those of the second.
    """
    coulomb, exchange = np.einsum("pqrr->pq", eri), np.einsum("prrq->pq", eri)
    # This one tells a field that is opposite for the two spins from a rotation of the spin-down orbitals.
    coupled = np.tensordot(eri, h1_second) / max(1.0, float(np.linalg.norm(h1_second)))
    matrices = (h1, coulomb, h1 + coulomb, h1 + coupled, h1 + exchange)
    spectra = [np.linalg.eigvalsh(matrix) for matrix in matrices]
    return np.concatenate([[np.linalg.norm(eri.ravel())], *spectra])


def _agree(expected: np.ndarray, found: np.ndarray) -> bool:
    return bool(np.allclose(expected, found, rtol=1e-8, atol=SYMMETRY_TOLERANCE))
