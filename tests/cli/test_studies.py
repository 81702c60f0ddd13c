import json

import pytest

from tests.studies.helpers import H2, write_study


def test_one_point_fails_and_the_others_finish(anqs, tmp_path):
    frames = ["H 0 0 0\nH 0 0 0.9\nH 0 0 -0.9", "H 0 0 0\nH 0 0 1\nH 0 1.5 0", "H 0 0 0\nH 0 0 1\nH 0 0 -1"]
    (tmp_path / "path.xyz").write_text("".join(f"3\n\n{frame}\n" for frame in frames))
    write_study(tmp_path, "xyz = 'path.xyz'\nsettings = {charge = 1, irrep = 'Ag'}")
    first = anqs("curve", "study.toml", "--iterations", 1, "--set", "references=fci", "--json")
    assert first.status == 1 and "frame = 2, seed = 0 failed" in first.err
    points = json.loads(first.out)["points"]
    assert [point["status"] for point in points] == ["done", "failed", "done"]
    assert points[2]["energy"] == pytest.approx(points[2]["fci"], abs=1e-8)

    again = anqs("curve", "study.toml", "--iterations", 1, "--set", "references=fci", "--points", 1)
    assert again.status == 0 and "1 of 1 points are already" in again.err
    assert f"{points[0]['energy']:.8f}" in again.out
    assert anqs("plot", "study.zarr", "--out", "study.png").status == 2


def test_scaling_prints_its_table(anqs, tmp_path):
    write_study(tmp_path, "molecules.H2 = 'H 0 0 0; H 0 0 0.74'")
    finished = anqs("scaling", "study.toml", "--iterations", 2, "--samples", 2)
    assert finished.status == 0 and "H2" in finished.out and "Critical path" in finished.out


@pytest.mark.parametrize(
    "arguments",
    [("--points", 0), ("--samples", 0), ("--set", "basis=none"), ("--set", "oops"), ("--time-limit", -1)],
)
def test_bad_options_leave_nothing_behind(anqs, tmp_path, arguments):
    assert anqs("curve", write_study(tmp_path, H2), *arguments).status == 2
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_a_folder_of_the_user_s_is_never_taken_for_the_store(anqs, tmp_path):
    (tmp_path / "study.zarr").mkdir()
    assert anqs("curve", write_study(tmp_path, H2)).status == 2
    assert not list((tmp_path / "study.zarr").iterdir())


def test_check_lists_the_points(anqs, tmp_path):
    listed = anqs("curve", write_study(tmp_path, H2), "--check").out.splitlines()
    assert listed[-1] == "r = 1.5, seed = 0: H 0.0 0.0 0.0; H 0.0 0.0 1.5"
