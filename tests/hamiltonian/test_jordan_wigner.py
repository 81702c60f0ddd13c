import numpy as np
import openfermion
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openfermion.chem.molecular_data import spinorb_from_spatial

from anqs_dist.hamiltonian.qubits.jordan_wigner import transform_integrals, transform_ladders
from anqs_dist.orbitals.integrals import Integrals
from tests.dense import make_random_integrals
from tests.paulis import list_terms


def make_interaction_operator(integrals):
    one_body, two_body = spinorb_from_spatial(integrals.h1, integrals.eri.transpose(0, 2, 3, 1))
    return openfermion.InteractionOperator(integrals.core_energy, one_body, two_body / 2)


def assert_same_terms(table, operator):
    ours = list_terms(table)
    theirs = {factors: weight for factors, weight in operator.terms.items() if abs(weight) > 1e-12}
    assert ours.keys() == theirs.keys()
    np.testing.assert_allclose([ours[factors] for factors in theirs], list(theirs.values()), atol=1e-12)


@pytest.mark.parametrize(("norb", "eightfold"), [(1, True), (2, False), (3, True), (4, False)])
@pytest.mark.parametrize("blocked", [False, True])
def test_integrals_transform_as_in_openfermion(norb, eightfold, blocked):
    integrals = make_random_integrals(norb, (1, 1), seed=norb, eightfold=eightfold)
    fermions = openfermion.get_fermion_operator(make_interaction_operator(integrals))
    if blocked:
        fermions = openfermion.reorder(fermions, openfermion.up_then_down)
    table = transform_integrals(integrals, blocked=blocked)
    assert_same_terms(table, openfermion.jordan_wigner(fermions))
    assert len(np.unique(table.xy, axis=0)) == len(table.xy)
    assert table.coefficients.dtype == np.float64


def test_strings_cross_a_word_boundary():
    small, orbitals = make_random_integrals(3, (1, 1), eightfold=False), [2, 31, 33]
    h1, eri = np.zeros((34, 34)), np.zeros((34,) * 4)
    h1[np.ix_(orbitals, orbitals)], eri[np.ix_(*[orbitals] * 4)] = small.h1, small.eri
    fermions = openfermion.FermionOperator()
    for factors, weight in openfermion.get_fermion_operator(make_interaction_operator(small)).terms.items():
        fermions.terms[tuple((2 * orbitals[mode // 2] + mode % 2, action) for mode, action in factors)] = (
            weight
        )
    table = transform_integrals(Integrals(h1, eri, (1, 1), small.core_energy))
    assert_same_terms(table, openfermion.jordan_wigner(fermions))


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(st.sampled_from([0, 1, 2, 63, 64, 70]), st.integers(0, 1)), max_size=5))
def test_any_product_of_ladders_transforms_as_in_openfermion(factors):
    ladders = np.array(factors, dtype=np.int64).reshape(1, len(factors), 2)
    table = transform_ladders(71, ladders[..., 0], ladders[..., 1] == 1, np.array([0.5 + 2j]))
    assert_same_terms(table, openfermion.jordan_wigner(openfermion.FermionOperator(tuple(factors), 0.5 + 2j)))
