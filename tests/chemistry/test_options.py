import pytest

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.validation import validate


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("active_space", "6, 8", (6, 8)),
        ("active_space", [6, 8], (6, 8)),
        ("electrons", "10", 10),
        ("electrons", "6,4", (6, 4)),
        ("frozen_core", True, True),
        ("frozen_core", "1", 1),
        ("irrep", 2, "2"),
        ("unit", "Bohr", "bohr"),
        ("basis", "6-311++G(2d,2p)", "6-311++g(2d,2p)"),
        ("references", "FCI,hf,CCSD(T)", ("ccsd_t", "fci")),
        ("references", "none", ()),
    ],
)
def test_command_line_forms_are_parsed_and_survive_json(name, given, expected):
    options = validate(MoleculeOptions, {name: given})
    assert repr(getattr(options, name)) == repr(expected)
    assert repr(MoleculeOptions.model_validate_json(options.model_dump_json())) == repr(options)


@pytest.mark.parametrize(
    ("name", "given"),
    [
        ("active_space", "6"),
        ("active_space", "6,2"),
        ("electrons", "-1"),
        ("electrons", 1.5),
        ("multiplicity", 0),
        ("unit", "feet"),
        ("basis", "Qq=sto-3g"),
        ("basis", "H S\n1.0 1.0"),
        ("references", "dmrg"),
    ],
)
def test_nonsense_is_refused_by_name(name, given):
    with pytest.raises(InputError, match=name):
        validate(MoleculeOptions, {name: given})
