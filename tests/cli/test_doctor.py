import json

import pytest

from anqs_dist import doctor


def test_two_workers_are_checked_alone_and_together(anqs):
    outcome = anqs("doctor", "--workers", 2, "--device", "cpu")
    lines = outcome.out.splitlines()
    assert outcome.status == 0 and "FAILED" not in outcome.out
    assert lines[-1].startswith("All checks passed. Go on to `anqs run`")
    for method in ("anqs", "sci", "vmc"):
        assert outcome.out.count(f"a run by {method}") == 3
    assert [line.split()[0] for line in lines[-8:-4]] == ["All", "all-reduce", "all-reduce", "all-to-all"]


def test_a_run_that_differs_from_the_cpus_fails(anqs, monkeypatch):
    make_trial = doctor._make_trial

    def make_wrong_trial(method):
        trial = make_trial(method)
        return trial._replace(expected=trial.expected + 1e-5 * (method == "sci"))

    monkeypatch.setattr(doctor, "_make_trial", make_wrong_trial)
    monkeypatch.setattr(doctor, "check_kernels", lambda device: [])
    monkeypatch.setenv("NCCL_DEBUG", "WARN")
    monkeypatch.setenv("SOME_TOKEN", "secret")
    outcome = anqs("doctor", "--device", "cpu", "--json")
    report = json.loads(outcome.out)
    (worker,) = report["workers"]
    assert (outcome.status, report["passed"]) == (1, False)
    assert [check["passed"] for check in worker["checks"]] == [True, False, True]
    assert worker["checks"][1]["error"] == pytest.approx(1e-5)
    assert report["advice"].startswith("Do not trust")
    assert worker["environment"]["NCCL_DEBUG"] == "WARN" and "secret" not in outcome.out


def test_a_cluster_that_cannot_start_still_gives_a_report(anqs):
    outcome = anqs("doctor", "--cluster", "missing.yaml", "--json")
    report = json.loads(outcome.out)
    assert (outcome.status, report["passed"]) == (2, False)
    assert "missing.yaml" in report["problem"] and "numba" in report["coordinator"]["versions"]
