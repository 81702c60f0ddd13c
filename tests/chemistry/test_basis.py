import pytest
from pyscf import gto

from anqs_dist import InputError, load_hamiltonian
from tests.formats.samples import BASES
from tests.molecules import LIH, WATER

SHELLS = [[0, [2.0, 0.3], [0.4, 0.8]], [1, [1.0, 1.0]]]


def compare(atoms, ours, **theirs):
    hamiltonian = load_hamiltonian(atoms, references="none", orbitals="canonical", **ours)
    mole = gto.M(atom=atoms, verbose=0, **theirs)
    assert hamiltonian.n_qubits == 2 * mole.nao
    assert hamiltonian.reference_energies["hf"] == pytest.approx(mole.RHF().kernel(), abs=1e-7)
    return hamiltonian.assumptions


@pytest.mark.parametrize("form", BASES)
def test_a_file_serves_one_element_and_a_name_the_rest(tmp_path, form):
    (tmp_path / "my basis.txt").write_text(BASES[form])
    compare(LIH, {"basis": f"6-31g,H={tmp_path / 'my basis.txt'}"}, basis={"Li": "6-31g", "H": SHELLS})


def test_a_table_names_a_basis_for_each_element():
    table = {"O": "6-31g", "H": "sto-3g"}
    compare(WATER, {"basis": table}, basis=table)


@pytest.mark.parametrize("cartesian", [False, True])
def test_the_result_says_which_functions_were_taken(cartesian):
    assumed = compare(WATER, {"basis": "6-31g*", "cartesian": cartesian}, basis="6-31g*", cart=cartesian)
    assert assumed["functions"] == ("cartesian" if cartesian else "spherical")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("H S\n 1.0 print(1)\n", "line"),
        (BASES["nwchem"].partition("END")[0], "truncated"),
        ("He S\n 1.0 1.0\n", "no functions for H"),
        ("$basis\n*\nh def2-SVP\n", "Turbomole"),
    ],
)
def test_a_bad_file_is_refused_and_never_evaluated(tmp_path, capsys, text, cause):
    (tmp_path / "basis.nw").write_text(text)
    with pytest.raises(InputError, match=cause):
        load_hamiltonian("H 0 0 0; H 0 0 0.74", basis=tmp_path / "basis.nw")
    assert not capsys.readouterr().out
