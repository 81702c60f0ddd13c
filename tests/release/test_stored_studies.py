"""Studies that the release stored are read, drawn and completed, and nothing finished is done again."""

from pathlib import Path

import pytest

import anqs_dist
from tests.release.helpers import RELEASE, assert_kept, read_csv, read_json

STUDIES = RELEASE["studies"]
# For each study's file, a list that it holds and the same list with one more point.
EXTENSIONS = {"curve": ("0.9, 1.3]", "0.9, 1.3, 1.6]"), "scaling": ("[4, 6]", "[4, 6, 8]")}


@pytest.mark.parametrize("kind", STUDIES)
def test_a_study_is_loaded_and_plotted(unpack, kind):
    unpack(kind)
    expected = STUDIES[kind]["json"]
    result = getattr(anqs_dist, f"load_{kind}")(f"{kind}.zarr")
    assert isinstance(result, getattr(anqs_dist, f"{kind.title()}Result"))
    assert_kept(result.rows, expected["points"])
    assert_kept(result.to_dict(), expected, tolerance=1e-7, unpinned=["files"])
    anqs_dist.plot_store(f"{kind}.zarr", "plot.svg")
    assert "<svg" in Path("plot.svg").read_text()


@pytest.mark.parametrize("kind", STUDIES)
def test_running_again_reuses_the_stored_points_and_adds_a_new_one(anqs, unpack, kind):
    unpack(kind)
    expected = STUDIES[kind]["json"]
    study = Path(f"{kind}.toml")
    study.write_text(study.read_text().replace(*EXTENSIONS[kind]))
    printed = read_json(anqs(kind, study, "--device", "cpu", "--json"))
    assert_kept(printed, expected | {"done": expected["done"] + 1}, unpinned=["points", "curves"])

    # The rows hold timings, which no second run would repeat to the last digit.
    *old, new = printed["points"]
    assert_kept(old, expected["points"])
    assert [
        name for name, value in expected["points"][0].items() if value is not None and new[name] is None
    ] == []
    assert_kept(read_csv(Path(f"{kind}.csv").read_text().splitlines())[:-1], read_csv(STUDIES[kind]["csv"]))
    assert Path(f"{kind}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("kind", STUDIES)
def test_a_study_that_runs_out_of_time_returns_missing_rows(unpack, kind):
    unpack(kind)
    run = getattr(anqs_dist, f"run_{kind}")
    result = run(f"{kind}.toml", out="new.zarr", device="cpu", threads=1, time_limit=1e-6, points=1, seed=1)
    assert (result.stop_reason, result.count("missing"), len(result.rows)) == ("time_limit", 1, 1)
