import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.kernels.matrix import MatrixShare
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
            deadline = time.monotonic() + 60
            while any(cluster.client.has_what().values()):  # Dask retires no worker that holds an actor.
                assert time.monotonic() < deadline, "the run has left its actors behind"
                time.sleep(0.02)
            if count > 1:
                cluster.client.retire_workers(list(cluster.client.nthreads())[:1], close_workers=True)


def test_threads_take_the_same_steps(alone, monkeypatch):
    monkeypatch.setattr(worker, "DETERMINANTS_PER_THREAD", 10)
    products = spy_on_products(monkeypatch)
    check_same(anqs.solve(load(NITROGEN), threads=4, **SETTINGS), alone)
    assert len({each.thread for each in products}) > 1 and max(each.parts for each in products) == 4
    assert not all(each.searches for each in products)


def test_pairs_that_do_not_fit_are_found_again(alone, monkeypatch):
    monkeypatch.setattr(Worker, "measure_budget", lambda self: 1)
    products = spy_on_products(monkeypatch)
    check_same(anqs.solve(load(NITROGEN), threads=1, **SETTINGS), alone)
    repeats = [each for each in products if each.pairs_before]
    assert len(repeats) > 100 and all(each.searches for each in repeats)


def spy_on_products(monkeypatch):
    """Return a list that gets, for each product, its thread and whether it had to search for its pairs."""
    products, add_product = [], MatrixShare.add_product

    def record(self, vector, out):
        facts = {"parts": self._share.parts, "searches": self._kept is None, "pairs_before": self.n_pairs}
        products.append(SimpleNamespace(thread=threading.get_ident(), **facts))
        return add_product(self, vector, out)

    monkeypatch.setattr(MatrixShare, "add_product", record)
    return products
