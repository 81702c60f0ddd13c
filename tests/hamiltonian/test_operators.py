import numpy as np
import openfermion
import pytest
from openfermion import FermionOperator, QubitOperator

from anqs_dist.bits import pack_integers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from tests.dense import make_random_integrals
from tests.hamiltonian.test_jordan_wigner import make_interaction_operator
from tests.paulis import TOY_TERMS, build_pauli_matrix, draw_terms, list_terms

INTEGRALS = make_random_integrals(3, (2, 1), eightfold=False)
TENSORS = make_interaction_operator(INTEGRALS)
FERMIONS = openfermion.get_fermion_operator(TENSORS)
BLOCKED = openfermion.reorder(FERMIONS, openfermion.up_then_down)
FORMS = {
    "tensors": TENSORS,
    "fermions": FERMIONS,
    "qubits": openfermion.jordan_wigner(FERMIONS),
    "blocked fermions": BLOCKED,
    "blocked qubits": openfermion.jordan_wigner(BLOCKED),
}


def make_heisenberg(n_sites, bonds):
    return {tuple(sorted(((i, axis), (j % n_sites, axis)))): 1.0 for i, j in bonds for axis in "XYZ"}


def assert_sector_is_closed(hamiltonian, terms):
    """The table is the operator, no element leaves the sector, and the reference lies in a local minimum."""
    n_qubits, sector = hamiltonian.n_qubits, hamiltonian.sector
    matrix = build_pauli_matrix(terms, n_qubits)
    np.testing.assert_allclose(
        build_pauli_matrix(list_terms(hamiltonian.paulis), n_qubits), matrix, atol=1e-12
    )
    inside = sector.contains(pack_integers(range(2**n_qubits), n_qubits))
    np.testing.assert_allclose(matrix[inside][:, ~inside], 0, atol=1e-12)
    near = inside & (np.bitwise_count(np.arange(2**n_qubits) ^ sector.reference) <= 2)
    assert matrix.diagonal().real[near].min() == pytest.approx(
        matrix[sector.reference, sector.reference].real
    )
    assert not sector.settled


@pytest.mark.parametrize("form", FORMS)
def test_spin_free_operators_become_their_integrals(form, caplog):
    found = Hamiltonian.from_openfermion(FORMS[form], nelec=3, multiplicity=2).integrals
    np.testing.assert_allclose(found.h1, INTEGRALS.h1, atol=1e-12)
    np.testing.assert_allclose(found.eri, INTEGRALS.eri, atol=1e-12)
    assert found.core_energy == pytest.approx(INTEGRALS.core_energy)
    assert (found.nelec, found.multiplicity) == ((2, 1), 2)
    assert ("spin-blocked" in caplog.text) == ("blocked" in form)


@pytest.mark.parametrize("form", FORMS)
def test_a_molecule_needs_its_electrons(form):
    with pytest.raises(InputError, match="--electrons"):
        Hamiltonian.from_openfermion(FORMS[form])


def test_a_hubbard_chain_with_no_strings_needs_its_electrons_too():
    chain = openfermion.fermi_hubbard(3, 1, 1.0, 4.0, periodic=False)
    with pytest.raises(InputError, match="--electrons"):
        Hamiltonian.from_openfermion(
            openfermion.jordan_wigner(openfermion.reorder(chain, openfermion.up_then_down))
        )


def test_molecular_data_brings_its_electrons_and_energies(tmp_path):
    atoms = [("H", (0, 0, z)) for z in range(3)]
    molecule = openfermion.MolecularData(atoms, "sto-3g", 2, filename=str(tmp_path / "h3"))
    with pytest.raises(InputError, match="no integrals"):
        Hamiltonian.from_openfermion(molecule)
    molecule.one_body_integrals, molecule.two_body_integrals = (
        INTEGRALS.h1,
        INTEGRALS.eri.transpose(0, 2, 3, 1),
    )
    molecule.nuclear_repulsion, molecule.fci_energy = 0.7, -1.5
    found = Hamiltonian.from_openfermion(molecule).integrals
    np.testing.assert_allclose(found.eri, INTEGRALS.eri, atol=1e-14)
    assert (found.nelec, found.multiplicity, found.reference_energies) == ((2, 1), 2, {"fci": -1.5})
    cation = Hamiltonian.from_openfermion(molecule, nelec=2).integrals
    assert (cation.nelec, cation.multiplicity, cation.reference_energies) == ((1, 1), None, {})


@pytest.mark.parametrize(
    "extra",
    [
        FermionOperator("0^ 0", 0.3),
        FermionOperator("0^ 2", 0.3j) + FermionOperator("2^ 0", -0.3j),
        FermionOperator("0^ 0 2^ 2 4^ 4", 0.3),
        FermionOperator("0^ 0 2^ 2", 0.3) + FermionOperator("1^ 1 3^ 3", 0.3),
    ],
    ids=["field", "complex", "three-body", "same-spin"],
)
@pytest.mark.parametrize("blocked", [False, True])
def test_other_fermions_keep_every_term(extra, blocked):
    operator = (
        openfermion.reorder(FERMIONS + extra, openfermion.up_then_down) if blocked else FERMIONS + extra
    )
    terms = openfermion.jordan_wigner(operator).terms
    by_spin, in_all = (
        Hamiltonian.from_openfermion(operator, nelec=(2, 1)),
        Hamiltonian.from_openfermion(operator, nelec=3),
    )
    assert by_spin.sector.count_masks == ((0b000111, 0b111000) if blocked else (0b010101, 0b101010))
    assert (by_spin.sector.counts, in_all.sector.counts) == ((2, 1), (3,))
    assert_sector_is_closed(by_spin, terms)
    assert_sector_is_closed(in_all, terms)


def test_spin_flips_allow_only_a_total():
    operator = FERMIONS + FermionOperator("0^ 3") + FermionOperator("3^ 0")
    assert_sector_is_closed(
        Hamiltonian.from_openfermion(operator, nelec=3), openfermion.jordan_wigner(operator).terms
    )
    with pytest.raises(InputError, match="only their total"):
        Hamiltonian.from_openfermion(operator, nelec=(2, 1))


def test_an_idle_last_qubit_is_added_for_counts_by_spin():
    hop = FermionOperator("0^ 2") + FermionOperator("2^ 0")
    hamiltonian = Hamiltonian.from_openfermion(hop, nelec=(1, 0))
    assert (hamiltonian.n_qubits, hamiltonian.sector.counts) == (4, (1, 0))


def test_rounded_text_is_still_a_molecule():
    terms = {factors: round(weight.real, 5) for factors, weight in FORMS["qubits"].terms.items()}
    with pytest.raises(InputError, match="--electrons"):
        build_qubit_hamiltonian(terms)
    assert sum(build_qubit_hamiltonian(terms, nelec=3).sector.counts) == 3


@pytest.mark.parametrize(
    ("terms", "n_parities"),
    [
        (TOY_TERMS, 1),
        (make_heisenberg(2, [(0, 1)]), 1),
        (make_heisenberg(6, [(i, i + 1) for i in range(5)]), 1),
        (make_heisenberg(6, [(i, i + 1) for i in range(6)]), 1),
        (make_heisenberg(5, [(i, i + step) for step in (1, 2) for i in range(5 - step)]), 1),
        ({((i, "Z"), (i + 1, "Z")): -1.0 for i in range(4)} | {((i, "X"),): 0.5 for i in range(5)}, 0),
        ({((0, "Z"), (1, "Z")): 1.0}, 2),
        ({((0, "X"),): 1e-9}, 0),
        (draw_terms(4, 12, seed=0), 0),
    ],
)
def test_spin_models_need_no_count_and_are_confined_to_none(terms, n_parities):
    hamiltonian = build_qubit_hamiltonian(terms)
    assert (hamiltonian.sector.count_masks, len(hamiltonian.sector.parity_masks)) == ((), n_parities)
    assert_sector_is_closed(hamiltonian, terms)


def test_a_magnetisation_can_be_chosen():
    terms = make_heisenberg(6, [(i, i + 1) for i in range(6)])
    hamiltonian = build_qubit_hamiltonian(terms, nelec=3)
    assert hamiltonian.sector.reference in (0b010101, 0b101010)
    assert (hamiltonian.sector.count_masks, hamiltonian.sector.parity_masks) == ((0b111111,), ())


def test_factors_on_one_qubit_are_multiplied():
    terms = {((0, "Z"), (0, "X")): 1j, ((1, "Y"), (0, "X"), (1, "Y")): 2.0}
    assert list_terms(build_qubit_hamiltonian(terms).paulis) == {((0, "Y"),): -1, ((0, "X"),): 2}


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({((0, "X"),): 1j}, {}, "not Hermitian"),
        ({((0, "X"),): float("nan")}, {}, "NaN"),
        ({((0, "X"),): "theta"}, {}, "substitute a number"),
        ({((0, "W"),): 1.0}, {}, "must pair"),
        ({((-1, "X"),): 1.0}, {}, "must pair"),
        ({((10**9, "X"),): 1.0}, {}, "qubits"),
        ({((3, "X"),): 1.0}, {"n_qubits": 2}, "act on 4 qubits"),
        ({(): 1.0}, {}, "no qubit"),
        ({}, {}, "no qubit"),
        (TOY_TERMS, {"nelec": 2}, "changes the number"),
        (TOY_TERMS, {"multiplicity": 1}, "number of electrons"),
        (make_heisenberg(3, [(0, 1), (1, 2)]), {"nelec": 4}, "do not fit"),
        (FORMS["qubits"].terms, {"nelec": 3, "multiplicity": 1}, "impossible"),
        (FORMS["qubits"].terms, {"nelec": 7}, "do not fit"),
    ],
)
def test_bad_terms_are_refused(terms, options, message):
    with pytest.raises(InputError, match=message):
        build_qubit_hamiltonian(terms, **options)


def test_bad_operators_are_refused():
    with pytest.raises(InputError, match="not Hermitian"):
        Hamiltonian.from_openfermion(FermionOperator("0^ 2"), nelec=1)
    with pytest.raises(InputError, match="not dict"):
        Hamiltonian.from_openfermion(QubitOperator("X0").terms)
