import os
import signal

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.methods.anqs import iteration
from tests.molecules import WATER, load


def solve(**settings):
    return anqs.solve(load(WATER), **{"samples": 60, "threads": 1} | settings)


@pytest.mark.parametrize("settings", [{}, {"preset": "paper", "sampler": "adaptive"}])
def test_going_on_gives_the_unbroken_run(tmp_path, settings):
    solve(iterations=13, out=tmp_path / "run.zarr", **settings)
    resumed, unbroken = (
        anqs.resume(tmp_path / "run.zarr", iterations=55, threads=1),
        solve(iterations=55, **settings),
    )
    assert resumed.history["energy"].tolist() == unbroken.history["energy"].tolist()
    assert resumed.energy == unbroken.energy
    assert (np.diff(resumed.history["seconds"]) > 0).all()
    assert anqs.load_result(tmp_path / "run.zarr").to_dict() == resumed.to_dict()
    assert anqs.resume(tmp_path / "run.zarr", threads=1).iterations == 55


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_checkpoints_and_stops(tmp_path, number):
    before = signal.getsignal(number)

    def send(progress):
        if progress.stage == "training" and progress.done == 7:
            os.kill(os.getpid(), number)

    result = solve(iterations=20, out=tmp_path / "run.zarr", callback=send)
    assert (result.iterations, result.stop_reason) == (7, "signal")
    assert signal.getsignal(number) is before
    assert anqs.resume(tmp_path / "run.zarr", threads=1).energy == solve(iterations=20).energy


def test_a_run_that_had_no_time_at_all_resumes_from_the_start(tmp_path):
    result = solve(iterations=4, out=tmp_path / "run.zarr", time_limit=1e-3)
    assert (result.iterations, result.stop_reason, result.energy) == (0, "time_limit", None)
    with pytest.raises(anqs.InputError, match="no trained network"):
        anqs.refine(tmp_path / "run.zarr", determinants=100)
    assert anqs.resume(tmp_path / "run.zarr", threads=1).energy == solve(iterations=4).energy


def test_a_damaged_checkpoint_falls_back_to_the_one_before(tmp_path, caplog):
    unbroken = solve(iterations=20, checkpoint_every=10, out=tmp_path / "run.zarr")
    newest = max((tmp_path / "run.zarr/checkpoints/training").glob("0*"))
    max((path for path in newest.rglob("*") if path.is_file()), key=lambda path: path.stat().st_size).unlink()
    assert anqs.resume(tmp_path / "run.zarr", threads=1).energy == unbroken.energy
    assert "Falling back to checkpoint 10" in caplog.text


@pytest.mark.parametrize("record", ["status", "subspace", "refined/5-100"])
def test_a_damaged_side_record_is_made_again(tmp_path, caplog, record):
    unbroken = solve(iterations=5, determinants=100, out=tmp_path / "run.zarr")
    (tmp_path / "run.zarr" / record / "zarr.json").write_text("{")
    assert anqs.resume(tmp_path / "run.zarr", threads=1).energy == pytest.approx(unbroken.energy, abs=1e-9)
    assert "counts as missing" in caplog.text


def test_a_value_that_is_not_finite_never_reaches_a_checkpoint(tmp_path, monkeypatch):
    def spoil(progress):
        if progress.done == 5:
            monkeypatch.setattr(
                iteration, "weigh_teacher", lambda group, amplitudes, teacher: amplitudes * np.nan
            )

    with pytest.raises(anqs.RunError, match="iteration 6 is not finite"):
        solve(iterations=20, out=tmp_path / "run.zarr", callback=spoil)
    saved = anqs.load_result(tmp_path / "run.zarr")
    assert saved.iterations == 5
    assert np.isfinite(saved.history["energy"]).all() and np.isfinite(saved.network.parameters).all()


def test_a_last_checkpoint_that_fails_is_no_clean_stop(tmp_path, monkeypatch):
    def fail(*arguments):
        raise anqs.RunError("the disk is full")

    def send(progress):
        if progress.done == 3:
            os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr("anqs_dist.storage.store.Store.save_checkpoint", fail)
    with pytest.raises(anqs.RunError, match="disk is full"):
        solve(iterations=20, out=tmp_path / "run.zarr", callback=send)
