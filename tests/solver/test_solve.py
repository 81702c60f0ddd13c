import numpy as np
import openfermion
import pytest
from pyscf import fci

import anqs_dist as anqs
from anqs_dist.bits import unpack_integers
from tests import dense, paulis
from tests.molecules import LIH, NITROGEN, WATER, load

OXYGEN = "O 0 0 0; O 0 0 1.2075"


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"threads": 1, "device": "cpu"} | settings)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [(LIH, {}), (WATER, {}), (OXYGEN, {"multiplicity": 3}), ("N 0 0 0; N 0 0 2.1", {})],
)
def test_defaults_reach_fci(geometry, options):
    result = solve(load(geometry, **options))
    exact = result.reference_energies["fci"]
    assert exact - 1e-8 < result.energy < exact + 1e-7
    assert exact - 1e-8 < result.network_energy < exact + 1e-4
    assert result.network_energy == result.history["energy"].min()
    assert (result.converged, result.stop_reason) == (True, "converged")


@pytest.mark.parametrize(
    ("geometry", "options", "s_squared", "lower"),
    [
        ("N 0 0 0", {"multiplicity": 2}, 0.75, "quartet"),
        (OXYGEN, {}, 0, "triplet"),
        ("H 0 0 0; H 1 0 0; H 1 1 0; H 0 1 0", {}, 0, None),
        ("C 0 0 0; C 0 0 1.24", {"frozen_core": True}, 0, None),
        ("C 0 0 0; O 0 0 5", {"unit": "bohr", "irrep": "A1", "frozen_core": True}, 0, None),
        ("H 0 0 0; H 0 0 30", {}, 0, None),
        ("H 0 0 0", {}, 0.75, None),
        ("He 0 0 0", {}, 0, None),
        (WATER, {"irrep": "B2"}, 0, "triplet"),
    ],
)
def test_the_lowest_state_of_the_wanted_spin(geometry, options, s_squared, lower):
    result = solve(load(geometry, **options), iterations=30)
    assert result.energy == pytest.approx(result.reference_energies["fci"], abs=1e-7)
    assert result.s_squared == pytest.approx(s_squared, abs=1e-5)
    assert [note.split()[1] for note in result.notes] == ([lower] if lower else [])


def test_a_state_that_stays_mixed_is_flagged():
    result = solve(load(OXYGEN, irrep="B1g"), iterations=1, samples=1)
    assert "mixed in spin" in result.notes[-1]


@pytest.mark.parametrize("nelec", [(2, 2), (1, 3)])
def test_random_integrals_with_no_spin_asked_for(nelec):
    integrals = dense.make_random_integrals(5, nelec)
    result = solve(anqs.Hamiltonian.from_integrals(integrals.h1, integrals.eri, nelec), iterations=10)
    exact = fci.direct_spin1.kernel(integrals.h1, integrals.eri, 5, nelec)[0]
    assert result.energy == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize("sites", [32, 33])
def test_fermions_on_a_ring_feel_their_sign(sites):
    hopping = -np.roll(np.eye(sites), 1, axis=0) - np.roll(np.eye(sites), -1, axis=0)
    result = solve(anqs.Hamiltonian.from_integrals(hopping, np.zeros((sites,) * 4), (2, 0)), iterations=3)
    assert result.energy == pytest.approx(-2 - 2 * np.cos(2 * np.pi / sites), abs=1e-8)


@pytest.mark.parametrize(("seed", "n_terms"), [(0, 4), (1, 5), (2, 30)])
def test_pauli_sums_with_whichever_symmetries_they_have(seed, n_terms):
    operator = openfermion.QubitOperator()
    operator.terms = paulis.draw_terms(6, n_terms, seed)
    result = solve(anqs.Hamiltonian.from_openfermion(operator), iterations=10)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(paulis.build_pauli_matrix(operator.terms, 6))[0])
    assert result.s_squared is None


def test_the_subspace_energy_is_the_lowest_eigenvalue_among_the_sampled_determinants():
    result = solve(load(NITROGEN), samples=150, iterations=60)
    matrix = dense.build_dense_matrix(result.hamiltonian.integrals, unpack_integers(result.determinants))
    assert result.n_determinants == 150
    assert result.subspace_energy == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-9)
    assert result.reference_energies["fci"] < result.energy == result.subspace_energy < result.network_energy


@pytest.mark.parametrize("change", [{"pairs": "terms"}, {"pairs": "batch"}, {"pairs": "trie"}])
def test_every_search_takes_the_same_steps(change):
    runs = [solve(load(WATER), samples=60, iterations=5, dtype="float64", **each) for each in ({}, change)]
    np.testing.assert_allclose(runs[0].history["energy"], runs[1].history["energy"], atol=1e-9, rtol=0)


@pytest.mark.parametrize("change", [{}, {"sr_until": 20}, {"sampler": "adaptive"}, {"local_energy": "full"}])
def test_the_papers_recipe_and_its_baselines_learn(change):
    result = solve(load(LIH), preset="paper", samples=30, iterations=120, **change)
    # Hartree-Fock is 20 mHa too high. Stochastic reconfiguration throughout gives about 0.3, and Adam 2.
    assert (
        0
        < result.network_energy - result.reference_energies["fci"]
        < (4e-3 if "sr_until" in change else 6e-4)
    )


def test_a_batch_of_a_sixth_of_the_sector_comes_near_fci():
    """Several seeds give 0.4 to 0.6 mHa at iteration 60, and 0.12 to 0.13 in the end."""
    result = solve(load(NITROGEN), samples=300, iterations=150)
    exact = result.reference_energies["fci"]
    assert result.history["energy"][60] < exact + 1e-3
    assert exact < result.energy < result.network_energy < exact + 1.7e-4
    assert result.estimated_error == pytest.approx(result.energy - exact, rel=0.2)


def test_the_full_local_energy_is_the_subspaces_when_nothing_lies_outside():
    settings = {"preset": "paper", "sr_samples": 0, "iterations": 5, "dtype": "float64"}
    runs = [solve(load(LIH), local_energy=kind, **settings) for kind in ("subspace", "full")]
    np.testing.assert_allclose(runs[0].history["energy"], runs[1].history["energy"], atol=1e-7, rtol=0)


def test_a_growing_batch():
    result = solve(load(WATER), samples=50, first_samples=20, iterations=101)
    assert result.history["n_determinants"].tolist() == [20] * 50 + [40] * 50 + [50]


def test_a_seed_fixes_the_run():
    first, again, other = (
        solve(load(WATER), samples=50, iterations=5, seed=seed).history["energy"] for seed in (1, 1, 2)
    )
    assert first.tolist() == again.tolist() != other.tolist()


def test_a_warm_start_goes_on_from_the_earlier_network():
    earlier = solve(load(LIH), iterations=60)
    assert solve(load(LIH), iterations=1, initial=earlier).network_energy == pytest.approx(
        earlier.network_energy
    )


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"sample": 5}, "did you mean 'samples'"),
        ({"samples": 0}, "samples"),
        ({"samples": 10**9}, "100000000"),
        ({"local_energy": "full", "update": "energy"}, "spin_penalty=0"),
        ({"local_energy": "full"}, "update=energy"),
        ({"time_limit": -1}, "time limit"),
        ({"device": "tpu"}, "device"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(anqs.InputError, match=cause):
        solve(load(LIH), **settings)


def test_a_run_that_cannot_fit_is_refused_with_its_estimate(monkeypatch):
    monkeypatch.setattr("anqs_dist.limits.measure_available_memory", lambda: 10**6)
    with pytest.raises(anqs.InputError, match=r"training on .* would take about .* MB"):
        solve(load(NITROGEN))
