import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.parallel import worker
from anqs_dist.parallel.worker import Worker
from tests.molecules import NITROGEN, load

SETTINGS = {
    "samples": 300,
    "iterations": 25,
    "dtype": "float64",
    "determinants": 700,
    "pt2": True,
    "device": "cpu",
}


@pytest.fixture(scope="module")
def alone():
    return anqs.solve(load(NITROGEN), threads=1, **SETTINGS)


def check_same(result, alone):
    np.testing.assert_allclose(result.history["energy"], alone.history["energy"], atol=1e-9, rtol=0)
    np.testing.assert_array_equal(result.history["n_pairs"], alone.history["n_pairs"])
    assert result.subspace_energy == pytest.approx(alone.subspace_energy, abs=1e-9)
    assert result.energy + result.pt2_correction == pytest.approx(
        alone.energy + alone.pt2_correction, abs=1e-7
    )


def test_one_two_and_three_workers_take_the_same_steps(alone):
    with anqs.open_cluster(workers=3, device="cpu", threads=1) as cluster:
        for count in (3, 2, 1):
            result = anqs.solve(load(NITROGEN), client=cluster.client, threads=1, **SETTINGS)
            assert set(result.history["workers"]) == {count}
            check_same(result, alone)
            if count > 1:
                cluster.client.retire_workers(list(cluster.client.nthreads())[:1], close_workers=True)


def test_threads_take_the_same_steps(alone, monkeypatch):
    monkeypatch.setattr(worker, "DETERMINANTS_PER_THREAD", 10)
    check_same(anqs.solve(load(NITROGEN), threads=4, **SETTINGS), alone)


def test_pairs_that_do_not_fit_are_found_again(alone, monkeypatch):
    monkeypatch.setattr(Worker, "measure_budget", lambda self: 1)
    check_same(anqs.solve(load(NITROGEN), threads=1, **SETTINGS), alone)
