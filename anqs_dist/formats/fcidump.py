"""FCIDUMP files, in the dialects of many programs. PySCF's reader misreads or fails on most of them."""

import logging
import re

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.fcidump_records import Records, fill_eri, fill_h1, parse_records
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE, IntegralFile
from anqs_dist.formats.namelist import parse_namelist
from anqs_dist.formats.unrestricted import N_BLOCKS, reduce_spin_blocks, reduce_spin_orbitals
from anqs_dist.limits import require_orbitals

logger = logging.getLogger(__name__)

_STATE_KEY = re.compile(r"MS|S[2Z]?|I?MULT\w*|\w*SPIN|I?CHARGE?|N(?:ALPHA|BETA|ELEC?_?[AB])|UNITS?")
_UNSUPPORTED = {"TREL": "relativistic spinor", "ST": "similarity-transformed, non-Hermitian"}


def parse_fcidump(text: str) -> IntegralFile:
    """Parse the text of an FCIDUMP: a namelist, and then lines of ``value p q r s`` with orbitals from 1.

    The value, in hartree, is (pq|rs) in chemists' notation, h_pq if r = s = 0, an orbital energy (ignored) if
    only p is set, and the core energy if all indices are 0. Unrestricted files are reduced to one set of
    spatial orbitals.

    Raises:
        InputError: If the file is damaged, truncated or too large for the memory, or its Hamiltonian is
            complex, relativistic, non-Hermitian or spin-dependent.
    """
    header, start = parse_namelist(text)
    for key, kind in _UNSUPPORTED.items():
        if header.is_true(key):
            raise InputError(f"{key} in the header marks {kind} integrals, which are not supported")
    norb, total = header.get_integer("NORB"), header.get_integer("NELEC")
    if norb is None or norb < 1:
        raise InputError("the header needs NORB, a positive number of orbitals")
    for key in filter(_STATE_KEY.fullmatch, header.entries):
        logger.warning(
            "%s in the header is not read: only NELEC and MS2 give the electrons and the spin.", key
        )
    flagged = header.is_true("UHF") or header.is_true("IUHF")
    require_orbitals(norb // 2 if flagged else norb, copies=2.5)

    records = parse_records(text, start)
    h1, eri = _fill(records, norb, flagged)
    orbsym = tuple(header.get_integers("ORBSYM") or ())
    unpaired, isym = header.get_integer("MS2"), header.get_integer("ISYM")
    return IntegralFile(h1, eri, _find_core_energy(records, h1), total, unpaired, orbsym, isym or None)


def _fill(records: Records, norb: int, flagged: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``h1`` and ``eri`` from records over spatial orbitals, spin orbitals or Molpro's spin blocks."""
    highest = int(records.indices.max())
    n_constants = int((records.ranks == 0).sum())
    if highest > norb and highest != 2 * norb:
        raise InputError(f"an integral has orbital index {highest}, but NORB is {norb}")
    if highest > norb:
        return reduce_spin_orbitals(records, norb)
    if n_constants == N_BLOCKS or (flagged and (n_constants > 1 or norb % 2)):
        return reduce_spin_blocks(records, norb)
    if flagged:
        return reduce_spin_orbitals(records, norb // 2)
    return fill_h1(records, norb), fill_eri(records, norb)


def _find_core_energy(records: Records, h1: np.ndarray) -> float:
    """Return the core energy. Programs write it last, so its absence reveals a truncated file.

    Only a lattice model, whose two-electron integrals are all of the form (pp|rr), may lack it.
    """
    ranks = records.ranks
    constants = records.values[ranks == 0]
    p, q, r, s = records.indices[ranks == 4].T
    is_lattice_model = ((p == q) & (r == s)).all()
    if not len(constants):
        if not is_lattice_model or not h1.any():
            raise InputError(
                "there is no core energy, so the file may be truncated; if it is whole and that energy is "
                "zero, append the line '0.0 0 0 0 0'"
            )
        logger.warning("The file has no core energy line; taking zero. Check that it is not truncated.")
    if not is_lattice_model and not h1.diagonal().all():
        if ranks[-1] >= 2 and (not h1.any() or h1.diagonal().any()):
            raise InputError("one-electron integrals are missing; the file may be truncated")
        if (highest := records.indices.max()) < len(h1):
            raise InputError(f"NORB is {len(h1)}, but no integral has an orbital index above {highest}")
    nonzero = constants[constants != 0]
    if len(nonzero) and np.ptp(nonzero) > SYMMETRY_TOLERANCE:
        raise InputError("several lines '0 0 0 0' give different core energies")
    return float(nonzero[-1]) if len(nonzero) else 0.0
