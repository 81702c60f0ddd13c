import csv
import os
import signal
from contextlib import nullcontext

import pytest

from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.stopping import StopRequest
from anqs_dist.storage.store import Store
from anqs_dist.studies.curve import complete_curve, run_curve
from anqs_dist.studies.curve_plan import plan_curve
from anqs_dist.studies.curve_result import load_curve
from tests.studies.helpers import H2, LIH, compute_fci, read_column, stamp_records, write_study

pytestmark = pytest.mark.usefixtures("blank_plots")


def run(folder, text, out="out.zarr", **options):
    return run_curve(write_study(folder, text), out=folder / out, device="cpu", threads=1, **options)


def test_a_curve_is_exact_and_never_redone(tmp_path):
    result = run(tmp_path, H2, pt2=True)
    exact = [compute_fci(f"H 0 0 0; H 0 0 {length}") for length in (0.6, 0.75, 1.5)]
    assert read_column(result, "energy") == pytest.approx(exact, abs=1e-8)
    assert read_column(result, "fci") == pytest.approx(exact, abs=1e-8)
    assert all(row["network_energy"] > row["subspace_energy"] for row in result.rows)
    assert 0.6 < result.series[0].minimum.position < 0.9
    with result.files[0].open() as file:
        assert [float(row["energy"]) for row in csv.DictReader(file)] == read_column(result, "energy")

    before = stamp_records(tmp_path / "out.zarr")
    changed = run(tmp_path, H2.replace("1.5", "2.0"), pt2=True)
    after = stamp_records(tmp_path / "out.zarr")
    assert before.items() < after.items() and len(after) == len(before) + 2
    assert changed.rows[2]["energy"] == pytest.approx(compute_fci("H 0 0 0; H 0 0 2"), abs=1e-8)
    assert changed.files == result.files
    assert load_curve(tmp_path / "out.zarr").rows == changed.rows


def test_each_point_is_grown_to_an_accuracy(tmp_path):
    study = "warm_start = true" + H2.replace('"H 0', '"Li 0').replace("0.6, 0.75, 1.5", "1.5, 3.0")
    study = study.replace("iterations = 2", 'basis = "cc-pvdz"')
    result = run(tmp_path, study, accuracy=1e-4)
    assert [(row["method"], row["accuracy_reached"]) for row in result.rows] == [("sci", True)] * 2
    assert read_column(result, "best_estimate") == pytest.approx(read_column(result, "fci"), abs=1e-4)
    with result.files[0].open() as file:
        assert [float(row["estimated_error"]) for row in csv.DictReader(file)] == read_column(
            result, "estimated_error"
        )


def test_a_damaged_point_is_redone(tmp_path):
    (row,) = run(tmp_path, H2, points=1).rows
    (tmp_path / "out.zarr" / row["record"] / "energy" / "c.0").unlink()
    assert read_column(load_curve(tmp_path / "out.zarr"), "status") == ["missing"]
    assert read_column(run(tmp_path, H2, points=1), "energy") == [row["energy"]]


def test_a_stopped_point_is_missing_and_goes_on_to_the_same_end(tmp_path):
    whole, stages = run(tmp_path, "warm_start = true" + LIH, out="whole.zarr"), []

    def sit(stop_at):
        def listen(progress):
            if progress.stage == "training":
                stages.append(progress.done)
                if len(stages) == stop_at:
                    os.kill(os.getpid(), signal.SIGTERM)

        plan, cluster = plan_curve(tmp_path / "study.toml"), nullcontext(Cluster(None, "cpu", 1))
        return complete_curve(
            plan, tmp_path / "out.zarr", cluster, StopRequest(), lambda: nullcontext(listen)
        )

    for stop_at in (9, 12):  # In the second point's training, and between its end and the diagonalisation.
        stopped = sit(stop_at)
        assert (stopped.stop_reason, read_column(stopped, "status")) == ("signal", ["done", "missing"])
    finished = sit(None)
    assert stages == 2 * [1, 2, 3, 4, 5, 6]
    assert read_column(finished, "network_energy") == pytest.approx(
        read_column(whole, "network_energy"), abs=1e-10
    )
    assert not list((tmp_path / "out.zarr").glob("running-*"))


def test_a_warm_point_starts_where_its_neighbour_ended(tmp_path):
    result = run(tmp_path, "warm_start = true" + LIH, iterations=30)
    with Store.open(tmp_path / "out.zarr", "curve") as store:
        cold, warm = (store.load(row["record"]).arrays["energy"][0] - row["energy"] for row in result.rows)
    assert warm < cold / 10


def test_the_time_limit_leaves_points_missing(tmp_path):
    result = run(tmp_path, H2, time_limit=1e-3)
    assert (result.stop_reason, result.count("missing")) == ("time_limit", 3)


@pytest.mark.parametrize("name", ["best_estimate", "energy_error", "root_0_energy"])
def test_a_coordinate_keeps_a_name_that_a_result_also_has(tmp_path, name):
    text = H2.replace("{r}", f"{{{name}}}").replace("r = [", f"{name} = [")
    result = run(tmp_path, text, method="sci", roots=2)
    assert read_column(result, name) == [0.6, 0.75, 1.5]
    expected = [None] * 3 if name == "energy_error" else pytest.approx(read_column(result, "fci"), abs=1e-8)
    assert read_column(result, f"result.{name}") == expected
    assert [root["energy"] for root in result.series[0].states[0].values()] == read_column(result, "energy")
