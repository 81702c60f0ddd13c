"""From a file of integrals to the integrals that the options ask for."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from anqs_dist.chemistry.irreps import (
    clear_forbidden,
    find_irrep,
    measure_symmetry_breaking,
    require_reachable,
)
from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.chemistry.space import choose_active_orbitals, choose_electrons, report_frozen_core
from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE, IntegralFile
from anqs_dist.orbitals.integrals import Integrals, make_integrals
from anqs_dist.orbitals.localisation import has_real_orbitals, localise_integrals, maximise_self_repulsion

logger = logging.getLogger(__name__)

_APPLICABLE = ("multiplicity", "electrons", "frozen_core", "active_space", "orbitals", "irrep", "references")


def apply_options(
    integrals: Integrals, options: MoleculeOptions, *, chemical_core: int | None = None
) -> Integrals:
    """Return the integrals of the wanted irrep and active space, with an FCI energy if that is asked for.

    Args:
        integrals: Those of all the file's orbitals, in any order.
        options: It reads ``irrep``, ``frozen_core``, ``active_space``, ``orbitals`` and ``references``.
        chemical_core: The number of orbitals that ``frozen_core=True`` freezes, if the atoms are known.

    Raises:
        InputError: If the irrep or the active space is impossible for these orbitals and electrons.
    """
    if options.irrep is not None:
        integrals = replace(integrals, irrep=find_irrep(options.irrep, integrals.irrep_names))
    active = choose_active_orbitals(options, integrals.nelec, integrals.norb, chemical_core=chemical_core)
    report_frozen_core(options, active)
    if len(active) < integrals.norb:
        order = order_by_occupation(integrals)
        integrals = _freeze(integrals, order[: active.start], order[active])
    if integrals.irrep is not None and integrals.orbital_irreps is not None:
        require_reachable(integrals.irrep, integrals.irrep_names, integrals.orbital_irreps, integrals.nelec)
        if options.irrep is None:
            _warn_if_excited(integrals, np.array(integrals.orbital_irreps))
    if options.orbitals == "local":
        integrals = _localise(integrals, is_irrep_named=options.irrep is not None)
    if options.orbitals != "auto":
        integrals = replace(integrals, source=integrals.source | {"orbitals_chosen": True})
    return add_fci_energy(integrals) if options.references == ("fci",) else integrals


def _localise(integrals: Integrals, *, is_irrep_named: bool) -> Integrals:
    if not has_real_orbitals(integrals):
        raise InputError("these integrals are over complex orbitals, which --orbitals local cannot localise")
    if integrals.irrep is not None:
        if is_irrep_named:
            raise InputError("local orbitals belong to no irrep; leave out --irrep or --orbitals local")
        logger.warning(
            "Local orbitals belong to no irrep, so ISYM is ignored; seeking the lowest state of all."
        )
    return localise_integrals(integrals, maximise_self_repulsion(integrals))


def add_fci_energy(integrals: Integrals) -> Integrals:
    """Add the FCI energy of the wanted spin and irrep to the reference energies, if it can be had."""
    from anqs_dist.chemistry.fci import compute_fci_energy

    energy = compute_fci_energy(
        integrals.h1,
        integrals.eri,
        integrals.nelec,
        orbital_irreps=np.array(integrals.orbital_irreps or [0] * integrals.norb),
        irreps=range(len(integrals.irrep_names) or 1) if integrals.irrep is None else [integrals.irrep],
        pure_spin=integrals.multiplicity is not None,
    )
    found = {} if energy is None else {"fci": energy + integrals.core_energy}
    return replace(integrals, reference_energies=integrals.reference_energies | found)


def order_by_occupation(integrals: Integrals) -> np.ndarray:
    """Order orbitals as doubly occupied, singly occupied and empty in a low determinant, each by energy.

    A file's own order proves nothing: many are sorted by irrep.
    """
    diagonal = integrals.h1.diagonal()
    coulomb, exchange = np.einsum("ppqq->pq", integrals.eri), np.einsum("pqqp->pq", integrals.eri)
    candidates = []
    for ranks in (np.arange(integrals.norb), np.argsort(np.argsort(diagonal, kind="stable"))):
        filled = np.array([ranks < count for count in integrals.nelec], dtype=float)  # by spin and orbital
        fock = _swap_downhill(filled, diagonal, coulomb, exchange)
        order = np.lexsort((fock.mean(axis=0).round(8), -filled.sum(axis=0)))
        candidates.append((round(np.vdot(filled, fock + diagonal) / 2, 8), order))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _swap_downhill(
    filled: np.ndarray, diagonal: np.ndarray, coulomb: np.ndarray, exchange: np.ndarray
) -> np.ndarray:
    """Swap two orbitals' occupations, in place, while that lowers the energy; return the Fock diagonals.

    ``filled`` and the result have the shape ``(2, norb)``. If m electrons of each spin go from p to q, the
    energy changes by sum_spin [m (f_q - f_p) - m^2 k_pq] + (sum_spin m)^2 j_pq, exactly, since it is
    quadratic in the occupations. Here j_pq = (J_pp + J_qq) / 2 - J_pq, and k is the same of the exchange K.
    """
    coulomb_cost, exchange_cost = (
        np.add.outer(x.diagonal(), x.diagonal()) / 2 - x for x in (coulomb, exchange)
    )
    while True:
        fock = diagonal + filled.sum(axis=0) @ coulomb - filled @ exchange
        moved = filled[:, :, None] - filled[:, None, :]
        change = (moved * (fock[:, None, :] - fock[:, :, None]) - moved**2 * exchange_cost).sum(axis=0)
        change += moved.sum(axis=0) ** 2 * coulomb_cost
        if change.min() > -1e-9 * max(1, np.abs(fock).max()):
            return fock
        p, q = np.unravel_index(change.argmin(), change.shape)
        filled[:, [p, q]] = filled[:, [q, p]]


def _freeze(integrals: Integrals, core: np.ndarray, active: np.ndarray) -> Integrals:
    """Freeze the doubly occupied ``core`` orbitals, and keep the ``active`` ones.

    The core acts on the other electrons as the potential V_pq = sum_c [2 (pq|cc) - (pc|cq)], which is added
    to h. Its own energy, sum_c (2 h_cc + V_cc), is added to the constant.
    """
    eri = integrals.eri
    irreps = integrals.orbital_irreps
    field = 2 * eri[:, :, core, core].sum(axis=2) - eri[:, core, core, :].sum(axis=1)
    return replace(
        integrals,
        h1=(integrals.h1 + (field + field.T) / 2)[np.ix_(active, active)],
        eri=np.ascontiguousarray(eri[np.ix_(active, active, active, active)]),
        nelec=(integrals.nelec[0] - len(core), integrals.nelec[1] - len(core)),
        core_energy=integrals.core_energy + float((2 * integrals.h1 + field)[core, core].sum()),
        orbital_irreps=irreps and tuple(irreps[orbital] for orbital in active),
        reference_energies={},
        source=integrals.source | {"frozen_orbitals": len(core), "active_orbitals": (active + 1).tolist()},
    )


def _warn_if_excited(integrals: Integrals, irreps: np.ndarray) -> None:
    """Some writers put ISYM=1 whatever the state, which for an open shell may name an excited one."""
    open_shells = order_by_occupation(integrals)[min(integrals.nelec) : max(integrals.nelec)]
    lowest = int(np.bitwise_xor.reduce(irreps[open_shells]))
    if integrals.irrep == 0 and lowest:
        logger.warning(
            "The file's ISYM=1 is obeyed, but the lowest determinant has irrep %s. For the lowest state of "
            "any symmetry, give --irrep any.",
            integrals.irrep_names[lowest],
        )


def require_integral_options(options: MoleculeOptions, kind: str) -> None:
    """Refuse the options that need a geometry. ``kind`` names the input in the `InputError`."""
    options.require_only(_APPLICABLE, f"{kind}, which already holds the integrals")
    if options.orbitals not in ("auto", "local", "canonical"):
        raise InputError(
            f"--orbitals {options.orbitals} needs a geometry; for {kind}, local localises its orbitals and "
            "canonical keeps them"
        )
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
