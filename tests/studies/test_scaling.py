from pathlib import Path

import pytest

from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.errors import InputError
from anqs_dist.methods.history import STAGES
from anqs_dist.studies.scaling import run_scaling
from anqs_dist.studies.scaling_plan import plan_scaling
from tests.studies.helpers import compute_fci, read_column, stamp_records, write_study

LIH = """
warmup = 2
repeats = 2
[molecules]
'=LiH $^' = "Li 0 0 0; H 0 0 1.6"
[settings]
iterations = 40
screening = false
dtype = "float64"
"""


def test_cost_is_measured_on_a_trained_network_and_only_once(tmp_path):
    study, out = write_study(tmp_path, "samples = [10, 40]" + LIH), tmp_path / "out.zarr"
    result = run_scaling(study, out=out, device="cpu")
    small, large = result.rows
    assert read_column(result, "n_determinants") == [10, 40]
    assert 0 < small["n_pairs"] < large["n_pairs"]
    assert 0 < large["network_energy"] - compute_fci("Li 0 0 0; H 0 0 1.6") < 0.03
    assert min(large[f"{stage}_seconds"] for stage in (*STAGES, "serial")) > 0
    assert large["coordinator_peak_bytes"] > 10**7
    assert "\n'=LiH" in result.files[0].read_text()
    before = stamp_records(out)
    assert run_scaling(study, out=out, device="cpu").rows == result.rows
    assert stamp_records(out) == before


def test_weak_scaling_on_the_first_workers_of_a_cluster(tmp_path):
    study = write_study(tmp_path, "workers = [1, 2]\nsamples_per_worker = 20" + LIH.replace("40", "2"))
    with open_cluster(workers=2, device="cpu", threads=1) as cluster:
        result = run_scaling(
            study, out=tmp_path / "out.zarr", scheduler=cluster.client.scheduler.address, device="cpu"
        )
    one, two = result.rows
    assert [(row["workers"], row["n_determinants"]) for row in result.rows] == [(1, 20), (2, 40)]
    assert two["bytes_moved"] > 1.5 * one["bytes_moved"] > 0
    assert two["efficiency"] == pytest.approx(one["iteration_seconds"] / two["iteration_seconds"])
    assert two["total_peak_bytes"] > two["coordinator_peak_bytes"] + two["worker_peak_bytes"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("workers = [1]", "molecules is required"),
        ("workers = [0]" + LIH, "workers"),
        ("samples_per_worker = 5" + LIH, "needs workers"),
        (LIH + "charge = 9", "no electrons"),
        ("molecules.water = 'water.xyz'", "no such file"),
    ],
)
def test_bad_studies_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        plan_scaling(write_study(tmp_path, text))


@pytest.mark.parametrize(
    "path", sorted(Path(__file__).parents[2].glob("pipelines/scaling/*")), ids=lambda path: path.stem
)
def test_ready_studies_are_valid(path):
    assert len(plan_scaling(path).cases) == 4
