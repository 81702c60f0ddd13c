"""Whole Monte Carlo runs, as a user makes them."""

import json
import os
import signal

import numpy as np
import pytest
from pyscf import fci, gto, lo, scf
from pyscf.tools import fcidump

import anqs_dist
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from tests.cli.conftest import anqs  # noqa: F401
from tests.molecules import LIH, WATER, load

CHAIN = "; ".join(f"H 0 0 {1.6 * atom}" for atom in range(6))
SHORT = {"samples": 32, "iterations": 40, "width": 8}


def solve(hamiltonian, **settings):
    return anqs_dist.solve(hamiltonian, **{"method": "vmc", "threads": 1, "device": "cpu"} | settings)


def check(result, exact, tolerance):
    assert exact - 3 * result.energy_error < result.energy < exact + tolerance


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (CHAIN, {}),
        (CHAIN, {"charge": -1}),
        (CHAIN, {"multiplicity": 3}),
        (WATER, {}),
        ("H 0 0 0; H 0 0 0.74", {}),
        ("O 0 0 0; O 0 0 1.2075", {"multiplicity": 1, "active_space": (8, 6)}),
    ],
)
def test_a_geometry_is_localised_and_solved_in_the_wanted_spin(geometry, options):
    hamiltonian = load(geometry, **options)
    result = solve(hamiltonian, samples=128, iterations=500, width=32)
    check(result, hamiltonian.reference_energies["fci"], 2e-3)
    assert result.s_squared == pytest.approx((hamiltonian.integrals.multiplicity**2 - 1) / 4, abs=0.05)
    assert (result.method, result.network_energy, result.estimated_error) == ("vmc", None, None)
    assert len(result.notes) == 1 and "the error bar is statistical" in result.notes[0]
    assert result.hamiltonian.integrals.source["orbitals"] == "local"
    assert np.trace(result.make_rdm1()) == pytest.approx(sum(hamiltonian.integrals.nelec))


def test_a_lattice_is_solved():
    hopping, repulsion = -np.roll(np.eye(6), 1, axis=0), np.zeros((6,) * 4)
    repulsion[(np.arange(6),) * 4] = 8
    problem = (hopping + hopping.T, repulsion)
    result = solve(
        anqs_dist.Hamiltonian.from_integrals(*problem, (3, 2)), samples=128, iterations=500, width=32
    )
    check(result, fci.direct_spin1.kernel(*problem, 6, (3, 2))[0], 0.02)


def test_given_orbitals_are_kept_with_a_note_and_an_irrep_is_obeyed():
    square = load("H 0 0 0; H 0 1.2 0; H 1 0 0; H 1 1.2 0", irrep="B3g")
    result = solve(square, samples=128, iterations=400, width=32)
    check(result, square.reference_energies["fci"], 2e-3)
    assert result.hamiltonian is square and result.irrep == "B3g" and "do not look local" in result.notes[0]


def test_local_orbitals_keep_the_energy_and_the_dipole():
    local, natural = (anqs_dist.solve(load(LIH, orbitals=each), iterations=1) for each in ("local", "auto"))
    assert local.energy == pytest.approx(natural.energy, abs=1e-8)
    np.testing.assert_allclose(local.compute_dipole(), natural.compute_dipole(), atol=1e-3)
    chain = load(CHAIN, orbitals="local").integrals
    centres = -np.diag(chain.dipole[2]) * 0.529177
    np.testing.assert_allclose(centres, 1.6 * np.arange(6), atol=0.05)


def test_a_mixed_state_says_so():
    result = solve(load("; ".join(f"H 0 0 {3 * atom}" for atom in range(8))), samples=256, iterations=1)
    assert any("mixed in spin" in note for note in result.notes)


def test_a_stopped_run_has_an_estimate_and_resumes_to_the_same_end(tmp_path):
    def stop(progress):
        if progress.done == 27 and progress.stage == "training":
            os.kill(os.getpid(), signal.SIGTERM)

    stopped = solve(load(CHAIN), out=tmp_path / "run", callback=stop, **SHORT)
    assert (stopped.stop_reason, stopped.iterations) == ("signal", 27) and stopped.energy_error > 0
    resumed, unbroken = anqs_dist.resume(tmp_path / "run", threads=1), solve(load(CHAIN), **SHORT)
    np.testing.assert_array_equal(resumed.history["energy"], unbroken.history["energy"])
    assert (resumed.energy, resumed.stop_reason) == (unbroken.energy, "iterations")
    assert anqs_dist.load_result(tmp_path / "run").to_dict() == resumed.to_dict()
    assert anqs_dist.resume(tmp_path / "run", threads=1).energy == resumed.energy
    assert anqs_dist.resume(tmp_path / "run", iterations=45, threads=1).iterations == 45


def test_a_time_limit_sets_the_schedule(tmp_path):
    solve(load(CHAIN), **SHORT)
    result = solve(load(CHAIN), time_limit=5, samples=32, out=tmp_path / "run")
    assert (
        result.iterations > 1
        and result.energy_error > 0
        and result.stop_reason in ("iterations", "time_limit")
    )
    assert anqs_dist.resume(tmp_path / "run", threads=1).stop_reason == "iterations"


def test_an_earlier_network_is_a_better_start():
    earlier = solve(load(CHAIN), samples=128, iterations=150)
    near = load("; ".join(f"H 0 0 {1.65 * atom}" for atom in range(6)))
    warm, cold = (solve(near, samples=512, iterations=1, initial=each) for each in (earlier, None))
    assert warm.energy < cold.energy - 5 * cold.energy_error
    assert solve(load(CHAIN, charge=1), iterations=1, initial=earlier).iterations == 1


@pytest.mark.parametrize(
    ("make", "settings", "cause"),
    [
        (lambda: build_qubit_hamiltonian({((0, "X"), (1, "Z")): 1.0}), {}, "bare qubit operator"),
        (lambda: load("He 0 0 0"), {}, "single determinant"),
        (lambda: load(LIH), {"pt2": True}, "lists no determinants"),
        (lambda: load(LIH), {"qudit_size": 3}, "qudit_size cannot apply"),
        (lambda: load(LIH), {"samples": 3}, "at least 16"),
        (lambda: load(LIH), {"method": "anqs", "coupling_threshold": 0.1}, "coupling_threshold cannot apply"),
        (lambda: load(LIH, orbitals="local", irrep="A1"), {}, "belong to no irrep"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(make, settings, cause):
    with pytest.raises(InputError, match=cause):
        solve(make(), **settings)


def test_given_integrals_are_localised_within_and_properties_are_in_their_own_orbitals(tmp_path):
    hamiltonian = anqs_dist.Hamiltonian.from_pyscf(scf.RHF(gto.M(atom=CHAIN, verbose=0)).run())
    solve(hamiltonian, samples=128, iterations=400, width=32, out=tmp_path / "run")
    result, exact = anqs_dist.load_result(tmp_path / "run"), solve(hamiltonian, method="sci")
    check(result, exact.energy, 2e-3)
    np.testing.assert_array_equal(result.hamiltonian.integrals.eri, hamiltonian.integrals.eri)
    np.testing.assert_allclose(result.make_rdm1(), exact.make_rdm1(), atol=0.04)
    (dm1, dm2), integrals = result.make_rdm12(), hamiltonian.integrals
    np.testing.assert_allclose(dm2, exact.make_rdm12()[1], atol=0.06)
    energy = integrals.core_energy + np.vdot(integrals.h1, dm1) + np.vdot(integrals.eri, dm2) / 2
    assert energy == pytest.approx(result.energy, abs=5e-3)
    assert 0 < result.estimate_property_errors()["natural_occupations"].max() < 0.02


def test_a_file_of_integrals_is_localised_on_request(tmp_path):
    mean_field, path = scf.RHF(gto.M(atom=CHAIN, verbose=0)).run(), str(tmp_path / "FCIDUMP")
    fcidump.from_scf(mean_field, path)
    local, given = (anqs_dist.load_hamiltonian(path, orbitals=each) for each in ("local", "canonical"))
    # PySCF's own localisation needs a start away from the symmetric orbitals.
    expected = lo.ER(mean_field.mol, lo.orth_ao(mean_field.mol, "lowdin"))
    expected.kernel(expected.mo_coeff)
    assert np.einsum("pppp", local.integrals.eri) == pytest.approx(expected.cost_function(), abs=1e-3)
    assert solve(local, method="sci").energy == pytest.approx(fci.FCI(mean_field).kernel()[0], abs=1e-7)
    assert solve(given, **SHORT).network.rotation is None
    with pytest.raises(InputError, match="needs a geometry"):
        anqs_dist.load_hamiltonian(path, orbitals="mp2")


def test_orbitals_that_are_full_in_the_mean_field_are_no_trap():
    """In this triplet only a pair of electrons can leave the first orbital, which the mean field fills."""
    eri, h1 = np.zeros((4,) * 4), np.diag([-1.5, -0.5, -0.5, 0.0])
    eri[(np.arange(4),) * 4] = 0.6
    eri[0, 3, 0, 3] = eri[3, 0, 3, 0] = eri[0, 3, 3, 0] = eri[3, 0, 0, 3] = 0.1
    result = solve(
        anqs_dist.Hamiltonian.from_integrals(h1, eri, (3, 1)), samples=128, iterations=400, width=16
    )
    exact = fci.direct_spin1.kernel(h1, eri, 4, (3, 1))[0]
    assert exact < -3.403 and result.energy == pytest.approx(exact, abs=3e-4)


def test_the_commands(anqs):  # noqa: F811
    options = ("--method", "vmc", "--samples", 32, "--iterations", 20, "--out", "run.zarr")
    assert "sampled" in anqs("run", CHAIN, *options).out
    shown = json.loads(anqs("show", "run.zarr", "--properties", "--densities", "dm.npz", "--json").out)
    assert np.sum(shown["spin_correlations"]) == pytest.approx(shown["s_squared"], abs=0.2)
    assert 0 < np.max(shown["spin_correlations_error"]) < 0.2 and shown["variance"] > 0
    assert sum(shown["natural_occupations"]) == pytest.approx(6, abs=0.1) and shown["energy_error"] > 0
    assert {"dm1", "dm2", "dm2_error", "spin_correlations"} < set(np.load("dm.npz"))
    assert "Spin correlations" in anqs("show", "run.zarr", "--properties").out
    assert len(anqs("show", "run.zarr", "--history").out.splitlines()) == 21
    assert anqs("plot", "run.zarr", "--out", "run.png").status == 0
    refused = anqs("refine", "run.zarr", "--pt2")
    assert refused.status == 2 and "lists no determinants" in refused.err


def test_a_curve_is_warm_started_and_a_scaling_study_runs(anqs, tmp_path):  # noqa: F811
    settings = '[settings]\nmethod = "vmc"\nsamples = 64\niterations = 150\nwidth = 16\n'
    geometry = '"H 0 0 0; H 0 0 {r}; H 0 0 {2*r}; H 0 0 {3*r}"'
    curve = (
        f'geometry = {geometry}\nwarm_start = true\nscan = {{r = [1.3, 1.4]}}\n{settings}references = ["fci"]'
    )
    (tmp_path / "curve.toml").write_text(curve)
    assert "Sampled" in anqs("curve", "curve.toml", "--threads", 1).out
    rows = json.loads(anqs("curve", "curve.toml", "--json").out)["points"]
    assert all(-3 * row["energy_error"] < row["energy"] - row["fci"] < 3e-3 for row in rows)
    with anqs_dist.storage.store.Store.open(tmp_path / "curve.zarr", "curve") as store:
        cold, warm = (store.load(row["record"]).arrays["energy"][:5].mean() - row["fci"] for row in rows)
    assert warm < cold / 2
    (tmp_path / "scaling.toml").write_text(
        f'samples = [32, 64]\nrepeats = 2\nmolecules = {{H6 = "{CHAIN}"}}\n{settings}'
    )
    rows = json.loads(anqs("scaling", "scaling.toml", "--json").out)["points"]
    assert [row["n_determinants"] for row in rows] == [32, 64]
