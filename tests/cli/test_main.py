import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import pytest

from anqs_dist import load_result
from tests.cluster.standins import wait_until
from tests.molecules import LIH, WATER

COMMAND = [sys.executable, "-m", "anqs_dist"]
KEYS = {
    *("energy", "network_energy", "subspace_energy", "pt2_correction", "pt2_error", "s_squared", "ipr"),
    *("n_qubits", "n_determinants", "iterations", "converged", "seconds", "reference_energies"),
}


def test_prepare_run_resume_refine_show(anqs):
    assert anqs("prepare", WATER, "--references", "fci", "--out", "water.zarr").status == 0
    run = anqs("run", "water.zarr", "--samples", 30, "--iterations", 5, "--out", "run.zarr", "--json")
    first = json.loads(run.out)
    assert set(first) >= KEYS and first["pt2_correction"] is None
    assert "iteration 5/5" in run.err
    assert json.loads(anqs("resume", "run.zarr", "--iterations", 8, "--json").out)["iterations"] == 8
    refined = json.loads(anqs("refine", "run.zarr", "--determinants", 133, "--pt2", "--json").out)
    assert refined["energy"] == pytest.approx(refined["reference_energies"]["fci"], abs=1e-8)
    assert json.loads(anqs("show", "run.zarr", "--json").out) == refined

    table = anqs("show", "run.zarr").out
    assert all(
        name in table for name in ("Hartree-Fock", "FCI", "Network", "Subspace", "Refined", "With PT2")
    )
    rows = list(csv.DictReader(io.StringIO(anqs("show", "run.zarr", "--history").out)))
    assert list(rows[0])[:3] == ["iteration", "energy", "seconds"]
    assert [row["iteration"] for row in rows] == list("12345678")
    assert min(float(row["energy"]) for row in rows) == refined["network_energy"]


def test_options_override_the_configuration_file(anqs):
    Path("method.toml").write_text(
        "samples = 9\niterations = 7\nfrozen-core = true\nwidth = 4\n", encoding="utf-16"
    )
    result = json.loads(
        anqs("run", WATER, "--config", "method.toml", "--iterations", 2, "--set", "samples=5", "--json").out
    )
    assert (result["iterations"], result["n_determinants"], result["n_qubits"]) == (2, 5, 12)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "Xx 0 0 0; H 0 0 1"], "Xx"),
        (["run", LIH, "--basis", "sto-99g"], "sto-99g"),
        (["run", LIH, "--charge", 9], "charge"),
        (["run", WATER, "--multiplicity", 2], "multiplicity"),
        (["run", "H 0 0 0; H 0 0 0"], "apart"),
        (["run", "missing.xyz"], "missing.xyz"),
        (["run", LIH, "--samples", 0], "samples"),
        (["run", LIH, "--samples", "many"], "--samples"),
        (["run", LIH, "--iterations", -1], "iterations"),
        (["run", LIH, "--preset", "best"], "preset"),
        (["run", LIH, "--workers", 0], "workers"),
        (["run", LIH, "--threads", 0], "threads"),
        (["run", LIH, "--time-limit", "nan"], "time limit"),
        (["run", LIH, "--config", "missing.toml"], "missing.toml"),
        (["run", LIH, "--set", "samples"], "NAME=VALUE"),
        (["run", LIH, "--set", "threads=2"], "threads"),
        (["run", LIH, "--dry-run"], "--cluster"),
        (["run", LIH, "--out", "."], "exists"),
        (["resume", "missing.zarr"], "missing.zarr"),
        (["show", "."], "store"),
    ],
)
def test_bad_input_exits_2_with_its_cause_and_writes_nothing(anqs, arguments, cause):
    outcome = anqs(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err
    assert not list(Path().iterdir())


def test_help_imports_nothing_heavy():
    log = subprocess.run(
        [sys.executable, "-X", "importtime", *COMMAND[1:], "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in log.stderr.splitlines()}
    assert log.returncode == 0 and "typer" in imported
    assert not imported & {
        "numpy",
        "torch",
        "pyscf",
        "numba",
        "zarr",
        "distributed",
        "matplotlib",
        "pydantic",
    }


def test_a_killed_run_resumes_as_the_unbroken_one_went(anqs):
    options = [WATER, "--samples", "60", "--iterations", "150", "--threads", "1"]
    with subprocess.Popen(
        [*COMMAND, "run", *options, "--checkpoint-every", "3", "--out", "killed.zarr"]
    ) as process:
        wait_until(lambda: any(Path("killed.zarr/checkpoints/training").glob("0*")))
        process.kill()
    assert load_result("killed.zarr").iterations < 150
    anqs("resume", "killed.zarr", "--threads", 1)
    anqs("run", *options, "--out", "whole.zarr")
    assert (
        load_result("killed.zarr").history["energy"].tolist()
        == load_result("whole.zarr").history["energy"].tolist()
    )
