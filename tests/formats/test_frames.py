import numpy as np
import pytest
from pyscf import gto

from anqs_dist import InputError, load_hamiltonian
from anqs_dist.formats.detection import parse_frames
from tests.formats.samples import ATOMS, GEOMETRIES, ROWS


def parse(text):
    return parse_frames(text, source="file")


@pytest.mark.parametrize("form", GEOMETRIES)
def test_every_format_gives_the_same_cation(form, caplog):
    [geometry] = parse(GEOMETRIES[form])
    assert (geometry.symbols, geometry.charge, geometry.multiplicity or 2) == (("O", "H", "H"), 1, 2)
    np.testing.assert_allclose(geometry.to_angstrom(), [row[1:] for row in ROWS], atol=1e-10)
    assert not geometry.doubts and not caplog.text


def test_an_orca_input_is_solved_as_the_cation_that_it_states(tmp_path, caplog):
    (tmp_path / "job.inp").write_text(GEOMETRIES["orca"])
    hamiltonian = load_hamiltonian(tmp_path / "job.inp", references="none")
    expected = gto.M(atom=ATOMS, charge=1, spin=1, verbose=0).ROHF().kernel()
    assert hamiltonian.reference_energies["hf"] == pytest.approx(expected, abs=1e-7)
    assumed = hamiltonian.assumptions
    assert (assumed["charge"], assumed["multiplicity"], assumed["functions"]) == (1, 2, "spherical")
    assert "basis are not read" in caplog.text


@pytest.mark.parametrize(
    ("line", "setting"),
    [
        ("the anion", "charge"),
        ("H2O+", "charge"),
        ("lowest triplet state", "multiplicity"),
        ("in a.u.", "unit"),
    ],
)
def test_a_line_that_may_hold_a_setting_is_never_skipped_in_silence(line, setting, caplog):
    text = f"3\n{line}\n{ATOMS}"
    load_hamiltonian(text, references="none")
    assert f"may give the {setting}" in caplog.text
    caplog.clear()
    load_hamiltonian(text, references="none", charge=0, multiplicity=1, unit="angstrom")
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"@<TRIPOS>MOLECULE\n{ATOMS}", "mol2"),
        (f"[Molden Format]\n[Atoms] AU\n{ATOMS}", "Molden"),
        ("data_x\n_cell_length_a 5\n", "CIF"),
        (f" Entering Gaussian System\n{ATOMS}", "output"),
        ("* xyzfile 0 1 water.xyz\n", "the file that it names"),
        (GEOMETRIES["orca"][:-2], "truncated"),
        (GEOMETRIES["mol"][:-7], "truncated"),
        (GEOMETRIES["turbomole"].partition("$chrg")[0], "truncated"),
        ("O\nH 1 __import__('os').getpid()\n", "neither a number"),
        (f"3\ncharge=1\n{ATOMS}charge=2\n", "both 1 and 2"),
    ],
)
def test_a_refusal_names_its_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse(text)


@pytest.mark.parametrize("label", ["ghost-He", "X-He", "@He", "Gh(He)", "He-Bq", "He:"])
def test_a_ghost_atom_brings_only_its_functions(label):
    hamiltonian = load_hamiltonian(f"He 0 0 0; {label} 0 0 1.5", basis="6-31g", references="none")
    expected = gto.M(atom="He 0 0 0; ghost-He 0 0 1.5", basis="6-31g", verbose=0).RHF().kernel()
    assert (hamiltonian.n_qubits, hamiltonian.sector.counts) == (8, (1, 1))
    assert hamiltonian.reference_energies["hf"] == pytest.approx(expected, abs=1e-9)
