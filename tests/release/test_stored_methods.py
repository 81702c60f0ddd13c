"""Runs of every method that 15647b5 stored open whole, and the stopped ones go on to as good an answer."""

import numpy as np
import pytest

import anqs_dist
from tests.release.helpers import LATEST, assert_kept, read_csv, read_files, read_json
from tests.release.record import METHOD_RUNS, hash_state

RUNS = LATEST["runs"]
STOPPED = [name for name in RUNS if "resumed" in RUNS[name]]
# These are worked out on reading, by rules that a release may correct. They are checked against FCI.
ESTIMATES = (
    *("estimated_error", "best_estimate", "best_estimate_error", "extrapolation_error", "notes"),
    *("root_estimated_errors", "root_best_estimates", "root_best_estimate_errors"),
    "root_extrapolation_errors",
)


def check_against_exact(name, printed):
    exact = LATEST["exact"][METHOD_RUNS[name][0]]
    noise = 3 * (printed["energy_error"] or 0.0) + 1e-9
    for root, energy in enumerate(printed["energies"]):
        assert energy > exact[root] - noise
        if (estimate := printed["root_best_estimates"][root]) is not None:
            assert abs(estimate - exact[root]) < 2 * printed["root_best_estimate_errors"][root]


@pytest.mark.parametrize("name", RUNS)
def test_show_gives_what_was_stored_and_changes_nothing(anqs, unpack, name):
    unpack(name)
    path, expected = f"{name}.zarr", RUNS[name]
    before = read_files(path)
    shown = read_json(anqs("show", path, "--json"))
    assert_kept(shown, expected["show"], tolerance=1e-12, unpinned=ESTIMATES)
    check_against_exact(name, shown)
    history = anqs("show", path, "--history").out.splitlines()
    assert_kept(read_csv(history), read_csv(expected["history"]))
    assert [hash_state(root) for root in anqs_dist.load_result(path).roots] == expected["states"]
    if "properties" in expected:
        properties = read_json(anqs("show", path, "--properties", "--leading", 3, "--json"))
        assert_kept(properties, expected["properties"], tolerance=1e-9)
    assert read_files(path) == before


@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_run_goes_on_to_as_low_an_energy(anqs, unpack, name):
    unpack(name)
    path, expected = f"{name}.zarr", RUNS[name]["resumed"]
    printed = read_json(anqs("resume", path, "--threads", 1, "--json"))
    assert_kept(printed, expected, unpinned=expected.keys() - {"method", "stop_reason", "accuracy_reached"})
    check_against_exact(name, printed)
    # A round may select other determinants than it did. A network's refinement may not.
    margin = {"sci": 3e-5, "anqs": 1e-6, "vmc": 3 * (expected["energy_error"] or 0.0)}[expected["method"]]
    if expected["accuracy_reached"] is None:
        assert np.max(np.subtract(printed["energies"], expected["energies"])) < margin

    result = anqs_dist.load_result(path)
    assert_kept(result.to_dict(), printed, tolerance=1e-12)
    stored = [float(row["energy"]) for row in read_csv(RUNS[name]["history"])]
    assert result.history["energy"][: len(stored)].tolist() == stored


@pytest.mark.parametrize("name", ["sci", "roots", "orbitals", "vmc", "anqs"])
def test_resuming_a_finished_run_keeps_its_energies(anqs, unpack, name):
    unpack(name)
    printed = read_json(anqs("resume", f"{name}.zarr", "--threads", 1, "--json"))
    assert_kept(printed["energies"], RUNS[name]["show"]["energies"], tolerance=1e-12)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("sci", "--pt2"), ("orbitals", "--roots 1"), ("roots", "--roots 3"), ("sci", "--roots 2")],
)
def test_a_finished_run_is_refined(anqs, unpack, name, flags):
    unpack(name)
    printed = read_json(anqs("refine", f"{name}.zarr", "--determinants", 4000, *flags.split(), "--json"))
    assert printed["energy"] < RUNS[name]["show"]["energy"] - 1e-4
    check_against_exact(name, printed)


def test_a_curve_of_every_method_is_not_computed_again(anqs, unpack):
    unpack("methods-curve")
    expected = LATEST["studies"]["methods-curve"]["json"]
    printed = read_json(anqs("curve", "methods-curve.toml", "--device", "cpu", "--json"))
    # The rows hold timings, which no second run would repeat to the last digit.
    assert_kept(printed["points"], expected["points"])


def test_a_stopped_curve_goes_on(anqs, unpack):
    unpack("stopped-curve")
    expected = LATEST["studies"]["stopped-curve"]
    assert_kept(anqs_dist.load_curve("stopped-curve.zarr").rows, expected["json"]["points"])
    points = read_json(anqs("curve", "stopped-curve.toml", "--device", "cpu", "--json"))["points"]
    assert_kept(points[0], expected["json"]["points"][0])
    for point, before in zip(points, expected["resumed"]["points"], strict=True):
        assert (point["status"], point["record"]) == ("done", before["record"])
        assert point["energy"] == pytest.approx(before["energy"], abs=1e-6)
