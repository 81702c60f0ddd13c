from pathlib import Path

import pytest

from anqs_dist.errors import InputError
from anqs_dist.studies.curve_plan import plan_curve
from tests.studies.helpers import H2, write_study

PIPELINES = Path(__file__).parents[2] / "pipelines"


def list_records(folder, text, **overrides):
    return [point.record for point in plan_curve(write_study(folder, text), overrides=overrides).points]


def test_points_are_geometries_times_sweeps_times_seeds(tmp_path):
    text = """
    zmatrix = "O; H 1 {r}; H 1 {r} 2 {theta}"
    seeds = [3, 4]
    scan = {r = {start = 0.9, stop = 1.2, step = 0.1}, theta = {start = 100, stop = 110, count = 2}}
    sweep = [{samples = [10, 20], basis = ["sto-3g", "6-31G"]}, {preset = "paper"}]
    """
    plan = plan_curve(write_study(tmp_path, text))
    assert len({point.record for point in plan.points}) == 4 * 2 * 5 * 2
    assert len({point.references_record for point in plan.points}) == 4 * 2 * 2
    assert str(plan.points[-1]) == "r = 1.2, theta = 110, preset = paper, seed = 4"
    assert (plan.points[-1].settings.optimizer, plan.angles) == ("adam", ["theta"])
    trial = plan_curve(tmp_path / "study.toml", overrides={"samples": 5, "seed": 0}, points=3)
    assert [point.settings.samples for point in trial.points] == [5, 5, 5]
    assert len({point.record for point in trial.points}) == 3


def test_records_follow_content_and_not_spelling(tmp_path, monkeypatch):
    records = list_records(tmp_path, H2)
    same = H2.replace("0.6,", "0.60,").replace('"fci"', '"cisd"') + "basis = 'STO-3G'\ncheckpoint-every = 7"
    assert list_records(tmp_path, same) == records
    for change in ({"seed": 1}, {"basis": "6-31g"}, {"unit": "bohr"}, {"pt2": True}, {"multiplicity": 3}):
        assert not set(list_records(tmp_path, H2, **change)) & set(records)
    monkeypatch.setattr("anqs_dist.studies.settings.__version__", "99")
    assert not set(list_records(tmp_path, H2)) & set(records)


def test_a_warm_point_depends_on_all_before_it(tmp_path):
    warm = "warm_start = true" + H2
    assert not set(list_records(tmp_path, warm)) & set(list_records(tmp_path, warm.replace("0.6,", "0.5,")))


def test_frames_are_read_beside_the_study_and_keyed_by_content(tmp_path):
    frames = "2\n\nH 0 0 0\nH 0 0 0.7\n2\n\nH 0 0 0\nH 0 0 0.8\n"
    (tmp_path / "path.xyz").write_text(frames)
    before = list_records(tmp_path, "xyz = 'path.xyz'")
    (tmp_path / "path.xyz").write_text(frames.replace("0.8", "0.9"))
    after = list_records(tmp_path, "xyz = 'path.xyz'")
    assert [old == new for old, new in zip(before, after, strict=True)] == [True, False]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "just one of"),
        ("geometry = ", "not valid TOML"),
        ("xyz = 'absent.xyz'", "no such file"),
        ("seed = 1" + H2, "did you mean 'seeds'"),
        ("seeds = [1]" + H2 + "seed = 2", "not both"),
        (H2 + "sample = 3", "did you mean 'samples'"),
        (H2 + "basis = 'sto-99g'", "unknown basis"),
        (H2 + "multiplicity = 2", "multiplicity"),
        (H2 + "irrep = 'A1'", "irrep"),
        (H2 + "active_space = [2, 5]", "impossible"),
        (H2 + "[sweep]\nsamples = [5, 0]", "samples should be"),
        (H2 + "[sweep]\nsamples = []", "no values"),
        (H2 + "[sweep]\niterations = [1]", "both"),
        (H2.replace("1.5", "0"), "overlap"),
        (H2.replace("1.5", "nan"), "finite"),
        (H2.replace("[0.6, 0.75, 1.5]", "{start = 1, stop = 2, step = 0.3}"), "whole number of steps"),
        (H2.replace("[0.6, 0.75, 1.5]", "{start = 1, stop = 2, step = 1e-9}"), "10,000"),
        (H2.replace("{r}", "{energy}").replace("r =", "energy ="), "taken"),
    ],
)
def test_bad_studies_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        plan_curve(write_study(tmp_path, text))


@pytest.mark.parametrize(
    "path", sorted([*PIPELINES.glob("curves/*"), *PIPELINES.glob("ablations/*")]), ids=lambda path: path.stem
)
def test_ready_studies_are_valid(path):
    assert len(plan_curve(path).points) >= 6
