"""From a file of integrals to the integrals that the options ask for."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anqs_dist.chemistry.irreps import clear_forbidden, measure_symmetry_breaking
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.space import choose_electrons
from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE, IntegralFile
from anqs_dist.hamiltonian.integrals import Integrals, make_integrals
from anqs_dist.hamiltonian.restriction import apply_options

logger = logging.getLogger(__name__)

_APPLICABLE = ("multiplicity", "electrons", "frozen_core", "active_space", "irrep", "references")


def require_integral_options(options: MoleculeOptions, kind: str) -> None:
    """Refuse the options that need a geometry. ``kind`` names the input in the `InputError`."""
    options.require_only(_APPLICABLE, f"{kind}, which already holds the integrals")
    if options.references not in ("auto", (), ("fci",)):
        raise InputError(
            f"of the reference methods only fci can be computed from {kind}; the rest need a geometry"
        )


def convert_file(file: IntegralFile, options: MoleculeOptions) -> Integrals:
    """Check a file's integrals, and give them the wanted electrons, irrep and active space."""
    total = file.n_electrons
    if total is None and options.electrons is None:
        raise InputError("the header has no NELEC; add it, or give --electrons")
    stated = _find_multiplicity(file, options)
    nelec, multiplicity = choose_electrons(options, total or 0, stated, len(file.h1))
    integrals = make_integrals(file.h1, file.eri, nelec, file.core_energy, multiplicity)
    if (sum(nelec), multiplicity) == (total, stated):
        integrals = replace(integrals, reference_energies=file.energies)
    # ISYM belongs to the file's own state, not to one with other electrons or another spin.
    is_own_state = sum(nelec) == total and abs(nelec[0] - nelec[1]) + 1 == (stated or sum(nelec) % 2 + 1)
    wanted = file.isym if is_own_state and options.irrep is None else None
    core = _count_core_orbitals(file.protons) if options.frozen_core is True and file.protons else None
    return apply_options(_add_irreps(integrals, file.orbsym, wanted), options, chemical_core=core)


def _find_multiplicity(file: IntegralFile, options: MoleculeOptions) -> int | None:
    """Return |MS2| + 1; None if the file has no MS2, or an impossible one that the options override."""
    total, unpaired = file.n_electrons, file.unpaired
    if unpaired is None:
        return None
    if total is None or ((total - unpaired) % 2 == 0 and abs(unpaired) <= total):
        return abs(unpaired) + 1
    if options.multiplicity is None and options.electrons is None:
        raise InputError(f"MS2={unpaired} is impossible with NELEC={total}; mend it, or give --multiplicity")
    return None


def _count_core_orbitals(protons: Sequence[int]) -> int:
    from pyscf.data.elements import chemcore_atm

    return int(np.take(chemcore_atm, protons, mode="clip").sum())


def _add_irreps(integrals: Integrals, labels: Sequence[int], wanted: int | None) -> Integrals:
    """Attach ORBSYM (``labels``) and ISYM (``wanted``), if ORBSYM tells orbitals apart and is obeyed.

    Integrals that the symmetry forbids are set to zero in place.
    """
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
