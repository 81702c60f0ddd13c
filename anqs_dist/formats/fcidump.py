"""FCIDUMP files, in the dialects of many programs. PySCF's reader misreads or fails on most of them."""

import logging
from dataclasses import replace

import numpy as np

from anqs_dist.chemistry.irreps import clear_forbidden, measure_symmetry_breaking
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.space import choose_electrons
from anqs_dist.errors import InputError
from anqs_dist.formats.fcidump_records import Records, fill_eri, fill_h1, parse_records
from anqs_dist.formats.namelist import Namelist, parse_namelist
from anqs_dist.formats.unrestricted import N_BLOCKS, reduce_spin_blocks, reduce_spin_orbitals
from anqs_dist.hamiltonian.integrals import SYMMETRY_TOLERANCE, Integrals, make_integrals, require_orbitals
from anqs_dist.hamiltonian.restriction import apply_options, require_integral_options

logger = logging.getLogger(__name__)

_UNSUPPORTED = {"TREL": "relativistic spinor", "ST": "similarity-transformed, non-Hermitian"}


def parse_fcidump(text: str, options: MoleculeOptions, *, source: str) -> Integrals:
    """Parse the text of an FCIDUMP and apply the options to it; ``source`` names it in messages."""
    require_integral_options(options, "an FCIDUMP")
    try:
        integrals = _parse(text, options)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return apply_options(replace(integrals, source={"kind": "fcidump", "file": source}), options)


def _parse(text: str, options: MoleculeOptions) -> Integrals:
    header, start = parse_namelist(text)
    for key, kind in _UNSUPPORTED.items():
        if header.is_true(key):
            raise InputError(f"{key} in the header marks {kind} integrals, which are not supported")
    norb, total = header.get_integer("NORB"), header.get_integer("NELEC")
    if norb is None or norb < 1:
        raise InputError("the header needs NORB, a positive number of orbitals")
    if total is None and options.electrons is None:
        raise InputError("the header has no NELEC; add it, or give --electrons")
    flagged = header.is_true("UHF") or header.is_true("IUHF")
    require_orbitals(norb // 2 if flagged else norb, copies=2.5)

    records = parse_records(text, start)
    h1, eri = _fill(records, norb, flagged)
    core_energy = _find_core_energy(records, h1)
    stated = _find_multiplicity(header, total, options)
    nelec, multiplicity = choose_electrons(options, total or 0, stated, len(h1))
    integrals = make_integrals(h1, eri, nelec, core_energy, multiplicity)
    # ISYM belongs to the file's own state, not to one with other electrons or another spin.
    is_own_state = sum(nelec) == total and abs(nelec[0] - nelec[1]) + 1 == (stated or sum(nelec) % 2 + 1)
    wanted = header.get_integer("ISYM") if is_own_state and options.irrep is None else None
    return _add_irreps(integrals, header.get_integers("ORBSYM") or [], wanted or None)


def _fill(records: Records, norb: int, flagged: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``h1`` and ``eri``, from whichever layout the records have."""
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
    """Return the constant term. Writers put it last, so this is also where truncation shows."""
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


def _find_multiplicity(header: Namelist, total: int | None, options: MoleculeOptions) -> int | None:
    unpaired = header.get_integer("MS2")
    if unpaired is None:
        return None
    if total is None or ((total - unpaired) % 2 == 0 and abs(unpaired) <= total):
        return abs(unpaired) + 1
    if options.multiplicity is None and options.electrons is None:
        raise InputError(f"MS2={unpaired} is impossible with NELEC={total}; mend it, or give --multiplicity")
    return None


def _add_irreps(integrals: Integrals, labels: list[int], wanted: int | None) -> Integrals:
    """Attach ORBSYM and ISYM, if ORBSYM tells orbitals apart and the integrals bear it out."""
    numberings = []
    if len(labels) == integrals.norb and len(set(labels)) > 1:
        # Molpro counts from 1. PySCF counts from 0, and adds tens for the irreps of linear molecules.
        numberings = [(1, [label - 1 for label in labels]), (0, [abs(label) % 10 for label in labels])]
    for base, irreps in numberings:
        if not 0 <= min(irreps) <= max(irreps) < 8:
            continue
        if measure_symmetry_breaking(integrals.h1, integrals.eri, irreps) > SYMMETRY_TOLERANCE:
            continue
        clear_forbidden(integrals.h1, integrals.eri, irreps)
        names = tuple(str(number + base) for number in range(2 ** max(irreps).bit_length()))
        integrals = replace(integrals, orbital_irreps=tuple(irreps), irrep_names=names)
        if base == 1 and wanted is not None:
            if str(wanted) not in names:
                raise InputError(f"no state of these orbitals has ISYM={wanted}; mend it, or give --irrep")
            return replace(integrals, irrep=wanted - 1)
        break
    if wanted not in (None, 1):  # 1 is what writers put when they know nothing of symmetry
        logger.warning(
            "ISYM=%d is ignored, since ORBSYM does not give the integrals' symmetry in Molpro's numbering; "
            "seeking the lowest state of any symmetry.",
            wanted,
        )
    return integrals
