import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyscf.data.elements import ELEMENTS

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import SYMBOLS, Geometry
from anqs_dist.formats.zmatrix import parse_geometry


def test_the_periodic_table_is_pyscfs():
    assert list(SYMBOLS) == ELEMENTS[1:119]


@pytest.mark.parametrize(
    "text",
    [
        "O 0 0 0; H 0 0 -1.5",
        "8 0 0 0\n1 0 0 -15d-1\n",
        "ow,0,0,0;HW1, 0, 0, -1.5;",
        "O1 0 0 0; X 1 1 1; D 0 0 \u22121,5",
    ],
)
def test_spellings_of_one_geometry(text):
    assert parse_geometry(text) == Geometry(("O", "H"), ((0, 0, 0), (0, 0, -1.5)))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Xx 0 0 0; H 0 0 1", "unknown element 'Xx'"),
        ("119 0 0 0", "unknown element"),
        ("H 0 0 0; Bq 0 0 1", "ghost"),
        ("H 0 0 1+1", "Cartesian"),
        ("H 0 0 nan", "Cartesian"),
        ("H 0 0 1e999", "limit"),
        ("H; H 1 r", "neither a number nor a variable"),
        ("H 0 0 0 H 0 0 1", "between atoms"),
        ("X 0 0 0", "no atoms"),
    ],
)
def test_bad_geometries_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_geometry(text)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(SYMBOLS), st.tuples(*[st.floats(-99, 99)] * 3)), min_size=1))
def test_the_inline_form_round_trips(atoms):
    geometry = Geometry(*zip(*atoms, strict=True))
    assert parse_geometry(str(geometry)) == geometry
