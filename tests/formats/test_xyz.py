import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.errors import InputError
from anqs_dist.formats.detection import parse_frames
from anqs_dist.formats.zmatrix import parse_geometry

ATOMS = "O 0.1 0.2 0.3\nH 1.0 0.0 0.0\nH 0.0 -1.0 0.0\n"
CLEAN = "3\nwater\n" + ATOMS
EXPECTED = parse_geometry(ATOMS)


def parse(text):
    return parse_frames(text, source="file")


FORMS = {
    "clean": CLEAN,
    "blank comment": "3\n\n" + ATOMS,
    "no comment": "3\n" + ATOMS,
    "number as comment": "3\n17\n" + ATOMS,
    "comment like an atom": "3\nH 1 2 3\n" + ATOMS,
    "no count": ATOMS,
    "title and no count": "H2O at rest\n" + ATOMS,
    "double spaced": CLEAN.replace("\n", "\n\n"),
    "tabs": CLEAN.replace(" ", "\t"),
    "commas": CLEAN.replace(" ", ","),
    "decimal commas": CLEAN.replace(" ", ";").replace(".", ","),
    "atomic numbers": CLEAN.replace("O", "8").replace("H", "1"),
    "labels": CLEAN.replace("O", "ow").replace("H", "H12"),
    "dummy atom": "4\n\nX 0 0 0\n" + ATOMS,
    "forces": "3\n\n" + ATOMS.replace("\n", " 0.5 0.5 0.5\n"),
    "nuclear charges": CLEAN.replace("O", "O 8.0").replace("H", "H 1.0"),
    "bond list": CLEAN + "\n1 2\n1 3\n",
    "connectivity": CLEAN + "\n1 2 1.0 3 1.0\n2\n3\n",
    "extended": "3\nProperties=mass:R:1:pos:R:3:Z:I:1\n16 .1 .2 .3 8\n1 1 0 0 1\n1 0 -1 0 1\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_one_molecule(form):
    assert parse(FORMS[form]) == [EXPECTED]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.sampled_from([text for text in FORMS.values() if text[0] in "34"]), min_size=1, max_size=4)
)
def test_frames_of_any_form_follow_each_other(frames):
    assert parse("".join(frames)) == [EXPECTED] * len(frames)


@pytest.mark.parametrize(
    ("comment", "stated"),
    [
        ("charge=-1 multiplicity=2 units=Bohr", (-1, 2, "bohr")),
        ("1 2", (1, 2, None)),
        ("partial_charge=1 charge=0.25", (None, None, None)),
    ],
)
def test_the_comment_may_state_charge_spin_and_unit(comment, stated):
    for text in (f"3\n{comment}\n{ATOMS}", f"{comment}\n{ATOMS}"):
        [geometry] = parse(text)
        assert (geometry.charge, geometry.multiplicity, geometry.unit) == stated


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("4\n\n" + ATOMS, "announces 4 atoms, but 3 follow"),
        ("2\n\n" + ATOMS, "more follow"),
        ("2\n\n" + ATOMS.replace("O", "8").replace("H", "1"), "more follow"),
        (CLEAN[:-5], "line 5"),
        (ATOMS[:-5], "line 3"),
        (ATOMS.replace("0.2", "oops"), "line 1"),
        (CLEAN + CLEAN[:-15], "line 6 announces"),
        (CLEAN.replace("O", "Qq"), "line 3: unknown element"),
        (CLEAN.replace("O", "O 0").replace("H", "H -1"), "which three"),
        ("a shopping list", "no lines"),
    ],
)
def test_no_atom_is_lost_or_misread(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text("0123 \n.,-#He", max_size=4))
def test_damage_gives_the_announced_atoms_or_an_input_error(start, length, insertion):
    try:
        frames = parse(CLEAN[:start] + insertion + CLEAN[start + length :])
    except InputError:
        return
    assert start < 2 or [len(frame.symbols) for frame in frames] == [3]
