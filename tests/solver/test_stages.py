"""Each stage stops on a signal or by the time limit, says what it has left undone, and goes on from there."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from tests.molecules import WATER, load


def load_water():
    return load(WATER, basis="6-31g", references="none")


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"method": "sci", "threads": 1, "device": "cpu"} | settings)


def stop_at(stage, done=0):
    def callback(progress):
        if progress.stage == stage and progress.done >= done:
            os.kill(os.getpid(), signal.SIGTERM)

    return callback


def test_a_stopped_orbital_optimisation_says_so_and_goes_on(tmp_path):
    settings, path = {"determinants": 300, "optimize_orbitals": True}, tmp_path / "run.zarr"
    stopped = solve(load_water(), out=path, callback=stop_at("orbitals", 5), **settings)
    assert (stopped.stop_reason, stopped.iterations, stopped.estimated_error) == ("signal", 5, None)
    assert stopped.hamiltonian.integrals.source["orbitals"] == "partly optimised"
    resumed = anqs.resume(path, threads=1)
    assert resumed.hamiltonian.integrals.source["orbitals"] == "optimised"
    assert resumed.energy == pytest.approx(solve(load_water(), **settings).energy, abs=1e-8)
    assert anqs.load_result(path).to_dict() == resumed.to_dict()


def test_a_stopped_trial_leaves_the_method_open_and_keeps_the_given_settings(tmp_path):
    chain = load("; ".join(f"H 0 0 {1.8 * atom}" for atom in range(16)), references="none")
    settings = {"method": "auto", "accuracy": 1e-3, "iterations": 2, "samples": 32, "learning_rate": 0.01}
    stopped = solve(chain, out=tmp_path / "run.zarr", callback=stop_at("probe"), **settings)
    assert (stopped.method, stopped.stop_reason, stopped.accuracy_reached) == ("auto", "signal", False)
    assert anqs.Settings(**settings).hand_to("vmc")["learning_rate"] == anqs.Settings().learning_rate
    resumed = anqs.resume(tmp_path / "run.zarr", threads=1)
    assert (resumed.method, resumed.iterations, resumed.accuracy_reached) == ("vmc", 2, False)
    assert set(resumed.history["n_determinants"]) == {32}


def test_the_search_for_low_determinants_stops():
    pairs = np.sort(np.random.default_rng(0).permutation(30 * 30).reshape(-1, 2)[:150] % 30).tolist()
    cut = build_qubit_hamiltonian({((p, "Z"), (q, "Z")): 0.5 for p, q in pairs if p != q})
    result = solve(cut, callback=stop_at("screening"))
    assert (result.stop_reason, result.best_estimate) == ("signal", None)


def test_a_preset_that_is_not_used_changes_nothing():
    assert anqs.Settings(method="sci", preset="paper").spin_penalty == anqs.Settings().spin_penalty > 0


def test_several_roots_outlive_a_damaged_checkpoint(tmp_path, caplog):
    whole = solve(load_water(), roots=2, determinants=12_000, out=tmp_path / "run.zarr")
    newest = max((tmp_path / "run.zarr/checkpoints/roots-2").glob("0*"))
    max((path for path in newest.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size).unlink()
    stages = []
    resumed = anqs.resume(tmp_path / "run.zarr", threads=1, callback=lambda each: stages.append(each.stage))
    assert resumed.energies == pytest.approx(whole.energies, abs=1e-7)
    assert "Falling back" in caplog.text and "roots" not in stages


def test_a_missing_correction_is_noted_and_added_later(tmp_path):
    path = tmp_path / "run.zarr"
    stopped = solve(load_water(), determinants=3000, pt2=True, out=path, callback=stop_at("pt2"))
    assert stopped.pt2_correction is None and any("before the PT2" in note for note in stopped.notes)
    resumed = anqs.resume(path, threads=1)
    assert resumed.best_estimate == pytest.approx(resumed.energy + resumed.pt2_correction, abs=1e-12)


def test_resuming_lifts_a_limit_on_the_determinants(tmp_path):
    capped = solve(load_water(), accuracy=1e-4, determinants=500, out=tmp_path / "run.zarr")
    assert (capped.stop_reason, capped.accuracy_reached) == ("determinants", False)
    assert anqs.resume(tmp_path / "run.zarr", threads=1).accuracy_reached


def test_a_state_that_has_converged_grows_no_further():
    apart = load("B 0 0 0; H 0 0 6", basis="cc-pvtz", frozen_core=True, references="none")
    result = solve(apart, accuracy=2e-4)
    assert result.accuracy_reached and result.n_determinants < 30_000  # Of about 200,000.


def test_a_run_needs_no_temporary_files():
    def forbid_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2048, 2048))

    command = [sys.executable, "-m", "anqs_dist", "run", WATER, "--method=sci", "--device=cpu"]
    done = subprocess.run(command, preexec_fn=forbid_files, capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "-75.01257824" in done.stdout
