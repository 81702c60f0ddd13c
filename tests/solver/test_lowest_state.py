"""The lowest state is found whatever the Hamiltonian conserves, or else the result says that it was not."""

import pytest

import anqs_dist as anqs
from anqs_dist.hamiltonian import blocks
from tests.molecules import load
from tests.solver import models


def solve(operator, settings=None, **options):
    hamiltonian = anqs.Hamiltonian.from_openfermion(operator, **options)
    return anqs.solve(hamiltonian, **{"iterations": 20, "threads": 1, "device": "cpu"} | (settings or {}))


@pytest.fixture(params=["whole", "block by block"])
def screening(request, monkeypatch):
    if request.param != "whole":
        monkeypatch.setattr(blocks, "_WHOLE_STATES", 0)


@pytest.mark.parametrize("seed", range(16))
def test_random_spin_models_and_encoded_molecules(seed, screening):
    result, exact, is_whole = models.solve_case(seed)
    assert result.energy > exact - 1e-7
    if is_whole:
        assert result.energy == pytest.approx(exact, abs=1e-6)
    elif result.energy > exact + 5e-3:
        assert any("too high" in note for note in result.notes)


@pytest.mark.parametrize(("sites", "field"), [(6, 3.0), (10, 1.5), (10, 3.5)])
def test_a_ring_in_a_field_takes_its_best_magnetisation(sites, field, screening):
    ring = models.make_ring(sites, field)
    result = solve(ring, {"pt2": True})
    assert (result.energy, result.notes) == (pytest.approx(models.find_lowest(ring), abs=1e-8), [])


@pytest.mark.parametrize("encoding", ["bravyi-kitaev", "parity"])
def test_stretched_nitrogen_is_a_singlet_in_an_encoding_that_was_not_named(encoding, screening):
    molecule = load("N 0 0 0; N 0 0 2.2", active_space=(6, 6))
    result = solve(models.encode_molecule(molecule, encoding))
    assert result.energy == pytest.approx(molecule.reference_energies["fci"], abs=1e-6)


@pytest.mark.parametrize("encoding", ["bravyi-kitaev", "parity"])
def test_a_cation_needs_its_encoding_and_its_electrons(encoding, caplog):
    molecule = load("He 0 0 0; H 0 0 0.77", charge=1)
    operator, exact = models.encode_molecule(molecule, encoding), molecule.reference_energies["fci"]
    assert solve(operator, nelec=2, encoding=encoding).energy == pytest.approx(exact, abs=1e-8)
    with pytest.raises(anqs.InputError, match=f"--encoding {encoding}"):
        solve(operator, nelec=2)
    assert solve(operator).energy < exact - 0.1
    assert "all counts compete" in caplog.text
