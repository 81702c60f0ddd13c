"""OpenFermion's operators, as integrals or as Pauli tables."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from anqs_dist.errors import InputError, import_optional
from anqs_dist.hamiltonian.pauli import PauliTable, add_tables, check_terms, tabulate_terms
from anqs_dist.hamiltonian.qubits.interpretation import Electrons, Problem, interpret_table, interpret_terms
from anqs_dist.hamiltonian.qubits.jordan_wigner import JORDAN_WIGNER, transform_ladders
from anqs_dist.hamiltonian.symmetry import find_integral_sector
from anqs_dist.limits import require_memory, require_qubits
from anqs_dist.orbitals.integrals import make_integrals

# Pauli terms expanded from ladder operators at a time.
_EXPANSION = 1 << 22


def convert_openfermion(
    operator: Any, *, nelec: Electrons = None, multiplicity: int | None = None, encoding: str | None = None
) -> Problem:
    """Return an OpenFermion object's operator and sector; see `Hamiltonian.from_openfermion`."""
    openfermion = import_optional("openfermion", extra="openfermion")
    if isinstance(operator, openfermion.QubitOperator):
        return interpret_terms(operator.terms, nelec, multiplicity, encoding=encoding)
    if encoding is not None:
        raise InputError(f"an encoding applies only to a QubitOperator, not to a {type(operator).__name__}")
    if isinstance(operator, openfermion.MolecularData):
        return _convert_molecule(operator, nelec, multiplicity)
    if isinstance(operator, openfermion.FermionOperator):
        table = _transform_fermion_terms(operator.terms)
    elif isinstance(operator, openfermion.InteractionOperator):
        table = _transform_tensors(operator.constant, operator.one_body_tensor, operator.two_body_tensor)
    else:
        raise InputError(
            "expected an OpenFermion QubitOperator, FermionOperator, InteractionOperator or MolecularData, "
            f"not {type(operator).__name__}"
        )
    return interpret_table(table, nelec, multiplicity, JORDAN_WIGNER)


def _convert_molecule(molecule: Any, nelec: Electrons, multiplicity: int | None) -> Problem:
    h1, two_body = molecule.one_body_integrals, molecule.two_body_integrals
    if h1 is None or two_body is None or molecule.nuclear_repulsion is None:
        raise InputError("this MolecularData holds no integrals; run its SCF calculation first")
    own = (int(molecule.n_electrons), int(molecule.multiplicity))
    if nelec is None:
        nelec = own[0]
    if multiplicity is None and nelec == own[0]:
        multiplicity = own[1]
    eri = np.transpose(two_body, (0, 3, 1, 2))  # OpenFermion keeps (ps|qr) at [p, q, r, s].
    integrals = make_integrals(h1, eri, nelec, molecule.nuclear_repulsion, multiplicity)
    if (sum(integrals.nelec), abs(integrals.nelec[0] - integrals.nelec[1]) + 1) == own:
        stored = {name: getattr(molecule, f"{name}_energy") for name in ("hf", "cisd", "ccsd", "fci")}
        known = {name: float(energy) for name, energy in stored.items() if energy is not None}
        integrals = replace(integrals, reference_energies=known)
    return integrals, find_integral_sector(integrals)


def _transform_fermion_terms(terms: dict[tuple[tuple[int, int], ...], complex]) -> PauliTable:
    n_qubits = check_terms(terms, (0, 1))
    by_length = defaultdict(list)
    for factors in terms:
        by_length[len(factors)].append(factors)
    tables = []
    for length, products in by_length.items():
        ladders = np.array(products, dtype=np.int64).reshape(len(products), length, 2)
        weights = np.array([terms[factors] for factors in products], dtype=np.complex128)
        tables += _transform_in_pieces(n_qubits, ladders[..., 0], ladders[..., 1] == 1, weights)
    return add_tables(tables)


def _transform_tensors(constant: complex, one_body: np.ndarray, two_body: np.ndarray) -> PauliTable:
    """Transform c + sum h[p, q] a+_p a_q + sum g[p, q, r, s] a+_p a+_q a_r a_s, over spin orbitals."""
    n_qubits = len(one_body)
    require_qubits(n_qubits)
    tables = [tabulate_terms({(): constant}, n_qubits)]
    tables += _transform_in_pieces(n_qubits, np.argwhere(one_body), np.arange(2) < 1, one_body[one_body != 0])
    # Antisymmetrising keeps only p < q and r < s, which leaves a quarter as many products to expand.
    low, high = np.triu_indices(n_qubits, 1)
    folded = two_body[low, high] - two_body[high, low]
    folded = folded[:, low, high] - folded[:, high, low]
    created, removed = np.nonzero(folded)
    modes = np.column_stack([low[created], high[created], low[removed], high[removed]])
    tables += _transform_in_pieces(n_qubits, modes, np.arange(4) < 2, folded[created, removed])
    return add_tables(tables)


def _transform_in_pieces(
    n_qubits: int, modes: np.ndarray, raises: np.ndarray, weights: np.ndarray
) -> list[PauliTable]:
    """Call `transform_ladders` on few products at a time, since one of k factors has 2^k Pauli terms."""
    length = modes.shape[1]
    require_memory(
        200 * 2.0 ** min(length, 100), f"the Pauli terms of a product of {length} ladder operators"
    )
    raises = np.broadcast_to(raises, modes.shape)
    step = max(1, _EXPANSION >> length)
    pieces = (slice(start, start + step) for start in range(0, len(modes), step))
    return [transform_ladders(n_qubits, modes[piece], raises[piece], weights[piece]) for piece in pieces]
