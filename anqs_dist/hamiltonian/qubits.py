"""Decide what a Pauli table is: a molecule, other fermions, or spins; and in which sector to solve it."""

import logging
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.integrals import Integrals, split_electrons
from anqs_dist.hamiltonian.pauli import (
    PauliTable,
    PauliTerms,
    check_terms,
    collect_terms,
    compute_phases,
    tabulate_terms,
)
from anqs_dist.hamiltonian.qubit_sector import find_qubit_sector, measure_leak
from anqs_dist.hamiltonian.recovery import count_extra_signs, recover_integrals
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.hamiltonian.symmetry import find_integral_sector

logger = logging.getLogger(__name__)

Electrons: TypeAlias = int | tuple[int, int] | None
Problem: TypeAlias = tuple[Integrals | PauliTable, Sector]

# OpenFermion drops coefficients below 1e-8 as it goes, so its operators obey their identities no better.
TOLERANCE = 1e-7
# Text with few digits breaks a conservation law by up to this many tolerances.
ROUNDING = 1000
# Beyond this, dense integrals would take gigabytes, where a Pauli table that fits in memory is sparse.
MAX_RECOVERED_ORBITALS = 96


def interpret_terms(
    terms: PauliTerms, nelec: Electrons, multiplicity: int | None, *, n_qubits: int | None = None
) -> Problem:
    """As `interpret_table`, for weighted Pauli strings."""
    table = tabulate_terms(terms, check_terms(terms, ("X", "Y", "Z"), n_qubits))
    return interpret_table(table, nelec, multiplicity)


def interpret_table(
    table: PauliTable, nelec: Electrons, multiplicity: int | None, *, fermionic: bool = False
) -> Problem:
    """Check a table, and return it as integrals if it is their transform, else with the symmetries it has.

    ``fermionic`` says that it is known to come from ladder operators.
    """
    if not np.isfinite(table.coefficients).all():
        raise InputError("the operator has a coefficient that is NaN or infinite")
    varying = (table.n_flips > 0) | table.yz.any(axis=1)
    scale = float(np.abs(table.coefficients[varying]).max(initial=0))
    tolerance = max(TOLERANCE * min(1.0, scale), 1e-12 * scale)
    table = _make_hermitian(table, tolerance, noise=1e-13 * min(1.0, scale))
    everything = 2**table.n_qubits - 1
    leak = measure_leak(table, everything)
    conserved = leak <= ROUNDING * tolerance

    if nelec is None:
        if conserved and (fermionic or _resembles_molecule(table, tolerance)):
            raise InputError(
                "this operator conserves the number of electrons, and its lowest state need not have yours; "
                "give the number with --electrons (nelec in Python)"
            )
        if multiplicity is not None:
            raise InputError(
                "a multiplicity needs the number of electrons too: --electrons (nelec in Python)"
            )
        logger.info("No electron count applies: seeking the lowest state of all %d qubits", table.n_qubits)
        return table, find_qubit_sector(table, {})

    if not conserved:
        raise InputError(
            f"an electron count was given, but the operator changes the number of set qubits (by terms up to "
            f"{leak:.2g}); use the untapered Jordan-Wigner encoding, or leave out --electrons (nelec)"
        )
    if found := _find_integrals(table, tolerance):
        integrals, blocked = found
        if blocked:
            logger.warning("The qubits are in spin-blocked order; results use qubit 2p + spin for orbital p")
        nelec = split_electrons(nelec, multiplicity, integrals.norb)
        integrals = replace(integrals, nelec=nelec, multiplicity=multiplicity)
        return integrals, find_integral_sector(integrals)

    if leak > tolerance:
        logger.warning("The operator conserves the electron count only to %.1g, taken to be rounding", leak)
    if isinstance(nelec, Integral) and multiplicity is None:
        if not 0 <= int(nelec) <= table.n_qubits:
            raise InputError(f"{nelec} electrons do not fit in the operator's {table.n_qubits} qubits")
        return table, find_qubit_sector(table, {everything: int(nelec)})
    return _fix_spin_counts(table, nelec, multiplicity, tolerance)


def _make_hermitian(table: PauliTable, tolerance: float, *, noise: float) -> PauliTable:
    phases = compute_phases(table)
    weights = table.coefficients * phases.conj()
    if (error := np.abs(weights.imag).max(initial=0)) > tolerance:
        raise InputError(
            f"the operator is not Hermitian: a Pauli string has a weight with imaginary part {error:.2g}; "
            "add the Hermitian conjugate of any term that lacks it"
        )
    return collect_terms(
        table.n_qubits, table.xy[table.groups], table.yz, weights.real * phases, tolerance=noise
    )


def _is_two_body(table: PauliTable) -> bool:
    """Tell whether each term is the Jordan-Wigner transform of at most four ladder operators."""
    return bool(np.all(table.n_flips + 2 * count_extra_signs(table) <= 4))


def _resembles_molecule(table: PauliTable, tolerance: float) -> bool:
    """Tell a molecule from a spin model. A Heisenberg chain is two-body too, but its hops cross no Z."""
    if not table.xy.any() or not _is_two_body(table):
        return False
    xy, n_flips = table.xy[table.groups], table.n_flips
    has_string = (n_flips > 0) & (table.yz & ~xy).any(axis=1)
    return bool(np.any(has_string | (n_flips == 4))) or _find_integrals(table, tolerance) is not None


def _list_spin_orders(table: PauliTable, tolerance: float) -> dict[bool, tuple[int, int]]:
    """Return the spin masks of whichever orders conserve Sz, by whether the order is blocked."""
    half = 2 ** (table.n_qubits // 2) - 1
    orders = {False: make_spin_masks(table.n_qubits), True: (half, half << table.n_qubits // 2)}
    return {
        blocked: masks
        for blocked, masks in orders.items()
        if measure_leak(table, masks[0]) <= ROUNDING * tolerance
    }


def _find_integrals(table: PauliTable, tolerance: float) -> tuple[Integrals, bool] | None:
    """Return the integrals of which this is the transform, and whether its order is spin-blocked."""
    if table.n_qubits <= 2 * MAX_RECOVERED_ORBITALS and _is_two_body(table):
        for blocked in _list_spin_orders(table, tolerance):
            if integrals := recover_integrals(table, blocked=blocked, tolerance=tolerance):
                return integrals, blocked
    return None


def _fix_spin_counts(
    table: PauliTable, nelec: Electrons, multiplicity: int | None, tolerance: float
) -> Problem:
    """Fix the electrons of each spin, for an operator that is not spin-free."""
    # An odd count means that no term acts on the last spin-down qubit. The masks need no further word.
    table = replace(table, n_qubits=table.n_qubits + table.n_qubits % 2)
    counts = split_electrons(nelec, multiplicity, table.n_qubits // 2)
    orders = _list_spin_orders(table, tolerance)
    if not orders:
        raise InputError(
            "the operator conserves Sz neither in interleaved nor in spin-blocked order; "
            "of the electrons give only their total, with no multiplicity"
        )
    blocked = min(orders)
    if blocked:
        logger.warning("The qubits are in spin-blocked order: the first half are taken as spin up")
    if multiplicity is not None:
        logger.warning("The operator is not spin-free, so the multiplicity fixes Sz alone and not total spin")
    return table, find_qubit_sector(table, dict(zip(orders[blocked], counts, strict=True)))
