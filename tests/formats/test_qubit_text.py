import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openfermion import QubitOperator, save_operator

from anqs_dist.errors import InputError
from anqs_dist.formats.qubit_text import has_operator_terms, parse_qubit_operator
from tests.formats.samples import OPERATORS

STRINGS = st.dictionaries(st.integers(0, 99), st.sampled_from("XYZ"), min_size=1, max_size=4)
COEFFICIENTS = st.floats(-99, -1e-6) | st.complex_numbers(min_magnitude=1e-6, max_magnitude=99)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.dictionaries(STRINGS.map(lambda s: tuple(sorted(s.items()))), COEFFICIENTS, min_size=1, max_size=5))
def test_openfermions_text_round_trips(terms):
    operator = QubitOperator()
    operator.terms = terms
    assert has_operator_terms(str(operator))
    assert parse_qubit_operator(str(operator), source="file").terms == terms


def test_a_file_saved_by_openfermion(tmp_path):
    operator = QubitOperator("X0 Y3", 0.5) + QubitOperator("", -1e-5)
    save_operator(operator, "saved", str(tmp_path), plain_text=True)
    assert parse_qubit_operator((tmp_path / "saved.data").read_text(), source="file").terms == operator.terms


def test_typed_sums():
    terms = parse_qubit_operator("# Ising\n[Z1 z0] - 0.5 [X0]\n- [X0] + (1 + 2j) []", source="file")
    assert terms.terms == {((0, "Z"), (1, "Z")): 1, ((0, "X"),): -1.5, (): 1 + 2j}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.0 [Z0] +\n", "truncated"),
        ("1.0 [Z0] +\n0.5 [X0 X", "truncated"),
        ("1.0 [Z0] +\n2*3 [X0]", "line 2: the coefficient"),
        ("nan [Z0]", "not finite"),
        ("1.0 [Z0 X0]", "twice"),
        ("1.0 [Z999999]", "limit"),
        ("1.0 []", "no term"),
        ("1.0 [0^ 1]", "FermionOperator"),
        ("FermionOperator:\n1.0 [0^ 1]", "FermionOperator"),
    ],
)
def test_bad_operators_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_qubit_operator(text, source="file")


@pytest.mark.parametrize("dialect", OPERATORS)
def test_every_dialect_gives_the_same_sum(dialect):
    assert has_operator_terms(OPERATORS[dialect])
    expected = {(): 1.5, ((0, "Z"),): -0.25, ((0, "X"), (1, "Y")): 0.5}
    assert parse_qubit_operator(OPERATORS[dialect], source="file") == (expected, 2)


def test_a_sum_that_qiskit_has_shortened_is_refused():
    with pytest.raises(InputError, match="left out"):
        parse_qubit_operator("SparsePauliOp(['II', ..., 'XX'], coeffs=[1.+0.j, ..., 2.+0.j])", source="file")
