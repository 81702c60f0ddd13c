import json

import numpy as np
import pytest
from typer.testing import CliRunner

import anqs_dist as anqs
from anqs_dist.cli.main import app


def store_run(source, path):
    return anqs.solve(anqs.load_hamiltonian(source), iterations=3, threads=1, device="cpu", out=path)


def show(*arguments):
    return CliRunner().invoke(app, ["show", *map(str, arguments)], catch_exceptions=False).stdout


def test_a_stored_run_shows_and_exports_what_the_live_one_has(tmp_path):
    run, file = tmp_path / "run.zarr", tmp_path / "densities.npz"
    result = store_run("Li 0 0 0; H 0 0 1.6", run)
    shown = json.loads(show(run, "--leading", 3, "--json", "--densities", file))
    assert shown["energy"] == result.energy
    assert shown["natural_occupations"] == pytest.approx(result.compute_natural_occupations())
    assert shown["dipole_debye"] == pytest.approx(result.compute_dipole())
    leading = [(each["occupations"], each["coefficient"]) for each in shown["leading_determinants"]]
    assert leading == [each[:2] for each in result.list_leading_determinants(3)]
    with np.load(file) as arrays:
        np.testing.assert_allclose(arrays["dm2"], result.make_rdm12()[1], atol=1e-14)
    text = show(run, "--properties")
    assert f"Dipole moment: {np.linalg.norm(result.compute_dipole()):.5f} debye" in text
    assert "220000" in text
    with pytest.raises(anqs.InputError, match="already exists"):
        show(run, "--densities", file)
    with pytest.raises(anqs.InputError, match="cannot go with"):
        show(run, "--properties", "--history")


def test_qubits_that_are_not_orbitals_have_leading_determinants_alone(tmp_path):
    run = tmp_path / "run.zarr"
    store_run("1.0 [Z0] + -0.5 [Z1] + -0.7 [Z2] + 0.2 [Y0] + 0.1 [X1 X2]", run)
    shown = json.loads(show(run, "--properties", "--json"))
    assert shown["natural_occupations"] is None
    assert shown["dipole_debye"] is None
    assert shown["leading_determinants"][0]["occupations"] == "100"
    assert "j  100" in show(run, "--properties")
    with pytest.raises(anqs.InputError, match="need spin orbitals"):
        show(run, "--densities", tmp_path / "densities.npz")
    assert not (tmp_path / "densities.npz").exists()
