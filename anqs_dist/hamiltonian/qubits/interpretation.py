"""Decide what a Pauli table is: a molecule, other fermions, or spins; and in which sector to solve it."""

import logging
from dataclasses import replace
from numbers import Integral
from typing import TypeAlias

import numpy as np

from anqs_dist.chemistry.space import split_electrons
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.pauli import (
    PauliTable,
    PauliTerms,
    check_terms,
    collect_terms,
    compute_phases,
    tabulate_terms,
)
from anqs_dist.hamiltonian.qubits.jordan_wigner import ENCODINGS, JORDAN_WIGNER, decode_table
from anqs_dist.hamiltonian.qubits.recognition import (
    ROUNDING,
    find_encoding,
    find_integrals,
    list_spin_orders,
    resembles_molecule,
)
from anqs_dist.hamiltonian.qubits.sector import find_qubit_sector, measure_commutator
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.hamiltonian.symmetry import find_integral_sector
from anqs_dist.orbitals.integrals import Integrals

logger = logging.getLogger(__name__)

Electrons: TypeAlias = int | tuple[int, int] | None
Problem: TypeAlias = tuple[Integrals | PauliTable, Sector]

# OpenFermion drops coefficients below 1e-8 as it goes, so its operators obey their identities no better.
TOLERANCE = 1e-7


def interpret_terms(
    terms: PauliTerms,
    nelec: Electrons,
    multiplicity: int | None,
    *,
    n_qubits: int | None = None,
    encoding: str | None = None,
) -> Problem:
    """As `interpret_table`, for weighted Pauli strings; `build_qubit_hamiltonian` explains the arguments."""
    table = tabulate_terms(terms, check_terms(terms, ("X", "Y", "Z"), n_qubits))
    return interpret_table(table, nelec, multiplicity, encoding)


def interpret_table(
    table: PauliTable, nelec: Electrons, multiplicity: int | None, encoding: str | None
) -> Problem:
    """Check a table, and find the sector in which to solve it.

    Args:
        table: The operator, in its own encoding.
        nelec: The number of electrons, or those of spin up and of spin down; None to fix no count.
        multiplicity: 2S + 1 of the wanted state, or None.
        encoding: One of ``ENCODINGS`` if the operator is known to come from ladder operators, else None.

    Returns:
        The integrals if ``nelec`` is given and the table is their transform, else the decoded table; and
        the sector.

    Raises:
        InputError: If the operator is not finite and Hermitian, is a molecule's in another encoding, needs
            ``nelec`` and lacks it, or does not conserve the counts that were given.
    """
    if not np.isfinite(table.coefficients).all():
        raise InputError("the operator has a coefficient that is NaN or infinite")
    varying = (table.n_flips > 0) | table.yz.any(axis=1)
    scale = float(np.abs(table.coefficients[varying]).max(initial=0))
    tolerance = max(TOLERANCE * min(1.0, scale), 1e-12 * scale)
    table = _make_hermitian(table, tolerance, noise=1e-13 * min(1.0, scale))
    if encoding not in (None, *ENCODINGS):
        raise InputError(f"unknown encoding {encoding!r}; choose among {', '.join(ENCODINGS)}")
    given = table
    table = decode_table(given, encoding or JORDAN_WIGNER)
    all_qubits = 2**table.n_qubits - 1
    commutator = measure_commutator(table, all_qubits)
    conserved = commutator <= ROUNDING * tolerance
    found = find_integrals(table, tolerance) if conserved else None
    # A small molecule may keep the number of set qubits by accident, in an encoding where that means nothing.
    other = None if found else find_encoding(given, tolerance)
    if other and (encoding or nelec is not None):
        raise InputError(f"the operator is a molecule's in the {other} encoding; give --encoding {other}")

    if nelec is None:
        if conserved and not other and (encoding or resembles_molecule(table, found is not None)):
            raise InputError(
                "this operator conserves the number of electrons, and its lowest state need not have yours; "
                "give the number with --electrons (nelec in Python)"
            )
        if multiplicity is not None:
            raise InputError(
                "a multiplicity needs the number of electrons too: --electrons (nelec in Python)"
            )
        _report_free_count(table, other)
        return table, find_qubit_sector(table, {})

    if not conserved:
        raise InputError(
            f"an electron count was given, but as {encoding or JORDAN_WIGNER} the operator changes the "
            f"number of electrons (by terms up to {commutator:.2g}); name its --encoding or, if it is "
            "tapered, leave out --electrons (nelec)"
        )
    if found:
        integrals, blocked = found
        if blocked:
            logger.warning("The qubits are in spin-blocked order; results use qubit 2p + spin for orbital p")
        nelec = split_electrons(nelec, multiplicity, integrals.norb)
        integrals = replace(integrals, nelec=nelec, multiplicity=multiplicity)
        return integrals, find_integral_sector(integrals)

    if commutator > tolerance:
        logger.warning(
            "The operator conserves the electron count only to %.1g, taken to be rounding", commutator
        )
    if isinstance(nelec, Integral) and multiplicity is None:
        if not 0 <= int(nelec) <= table.n_qubits:
            raise InputError(f"{nelec} electrons do not fit in the operator's {table.n_qubits} qubits")
        return table, find_qubit_sector(table, {all_qubits: int(nelec)})
    return _fix_spin_counts(table, nelec, multiplicity, tolerance)


def _make_hermitian(table: PauliTable, tolerance: float, *, noise: float) -> PauliTable:
    """Drop the weights' imaginary parts, which must be within ``tolerance``, and terms up to ``noise``."""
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


def _report_free_count(table: PauliTable, encoding: str | None) -> None:
    sizes = np.bitwise_count(table.xy[table.groups] | table.yz).sum(axis=1)
    if encoding is None and table.n_qubits > 2 and sizes.max(initial=0) <= 2:  # plainly a spin model
        logger.info("No electron count applies: seeking the lowest state of all %d qubits", table.n_qubits)
        return
    logger.warning(
        "No electron count was given, so all counts compete, and the lowest state may have another than "
        "yours. %s, give --electrons and --encoding%s.",
        *(("To choose one", f" {encoding}") if encoding else ("For fermions that are not tapered", "")),
    )


def _fix_spin_counts(
    table: PauliTable, nelec: Electrons, multiplicity: int | None, tolerance: float
) -> Problem:
    """Fix the electrons of each spin, for an operator that is not spin-free."""
    # An odd count means that no term acts on the last spin-down qubit. The masks need no further word.
    table = replace(table, n_qubits=table.n_qubits + table.n_qubits % 2)
    counts = split_electrons(nelec, multiplicity, table.n_qubits // 2)
    orders = list_spin_orders(table, tolerance)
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
