"""How the collectives travel between real worker processes: gloo, the relay, and simulated NCCL."""

import json
import logging
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from distributed import LocalCluster, Security

import anqs_dist as anqs
from anqs_dist.cluster.coordination import start_workers
from anqs_dist.parallel.pool import StoppedError, bind
from tests.cluster import standins
from tests.cluster.workers import add_for_ever, add_ranks, arm_worker, refuse_address, refuse_peers
from tests.molecules import WATER, load
from tests.simulated_gpu.nccl import give_worker_a_gpu

SETTINGS = {"samples": 60, "iterations": 4, "dtype": "float64", "width": 8, "determinants": 100, "pt2": True}
LENGTH = 500_000


@pytest.fixture(scope="module")
def cluster():
    with anqs.open_cluster(workers=3, device="cpu", threads=1) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def expected():
    return anqs.solve(load(WATER), device="cpu", threads=1, **SETTINGS)


def compare(result, expected):
    np.testing.assert_allclose(result.history["energy"], expected.history["energy"], rtol=0, atol=1e-9)
    assert (result.energy, result.pt2_correction) == pytest.approx(
        (expected.energy, expected.pt2_correction), abs=1e-9
    )


def is_relayed(coordinator):
    """Add up long vectors, and tell from the traffic whether they passed through the coordinator."""
    before = coordinator.measure_costs()
    totals = coordinator.attempt(lambda: coordinator.broadcast(bind(add_ranks, LENGTH)))
    assert totals == [LENGTH * sum(range(len(totals)))] * len(totals) and len(totals) > 1
    return coordinator.measure_costs().since(before).bytes_moved > LENGTH


def test_workers_reduce_among_themselves_and_listen_on_loopback(cluster):
    with start_workers(cluster) as coordinator:
        assert not is_relayed(coordinator)
        assert standins.list_listening_hosts(*cluster.client.run(os.getpid).values()) == {"127.0.0.1"}


def test_the_coordinators_traffic_does_not_grow_with_the_batch(cluster):
    hamiltonian = load(WATER, basis="6-31g", references="none")
    small, large = (
        anqs.solve(hamiltonian, client=cluster, samples=samples, iterations=4, screening=False).history
        for samples in (1000, 10_000)
    )
    assert large["bytes_moved"][2:].min() < 1.2 * small["bytes_moved"][2:].min()
    assert large["bytes_exchanged"][-1] > small["bytes_exchanged"][-1] + 9000 * 8


def test_two_runs_share_a_cluster_and_one_of_them_is_relayed(cluster, expected):
    def solve(collectives):
        return anqs.solve(load(WATER), client=replace(cluster, collectives=collectives), **SETTINGS)

    with ThreadPoolExecutor(2) as executor:
        direct, relayed = executor.map(solve, ["direct", "relay"])
    compare(direct, expected)
    compare(relayed, expected)
    assert relayed.history["bytes_moved"][-1] > 10 * direct.history["bytes_moved"][-1]


@pytest.mark.parametrize("collectives", ["direct", "relay"])
def test_a_step_can_be_stopped_or_fail_and_the_next_one_works(cluster, collectives):
    with start_workers(replace(cluster, collectives=collectives)) as coordinator:
        answers = iter([False])
        with coordinator.allow_interruption(lambda: next(answers, True)), pytest.raises(StoppedError):
            coordinator.attempt(lambda: coordinator.broadcast(bind(add_for_ever)))
        cluster.client.run(arm_worker, "add_ranks", KeyError("bad"), workers=[min(cluster.client.nthreads())])
        with pytest.raises(KeyError, match="bad"):
            is_relayed(coordinator)
        assert is_relayed(coordinator) == (collectives == "relay")


@pytest.mark.parametrize("obstacle", [refuse_peers, refuse_address])
def test_workers_that_cannot_reach_each_other_are_relayed(cluster, caplog, obstacle):
    cluster.client.run(
        obstacle, workers=[min(cluster.client.nthreads())] if obstacle is refuse_address else None
    )
    with start_workers(cluster) as coordinator:
        assert is_relayed(coordinator)
    assert "Collectives go through the coordinator" in caplog.text


def test_states_and_density_matrices_for_pyscf(cluster, monkeypatch):
    monkeypatch.setattr("anqs_dist.pyscf_plugin.ci_methods.LEAST_SHARED", 0)
    integrals = load(WATER).integrals
    problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
    matrices = []
    for client in (cluster, None):
        solver = anqs.FCISolver(client=client, samples=60, iterations=4, dtype="float64", determinants=100)
        matrices.append(solver.make_rdm12(solver.kernel(*problem)[1], *problem[2:])[1])
    np.testing.assert_allclose(*matrices, atol=1e-7)


def test_workers_that_are_threads_of_one_process(expected):
    options = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, processes=False, **options) as servers, servers.get_client() as client:
        compare(anqs.solve(load(WATER), client=client, device="cpu", threads=1, **SETTINGS), expected)


def test_under_tls_nothing_travels_in_clear_unless_the_file_says_so(tmp_path):
    tls = standins.write_certificate(tmp_path / "tls")
    roles = ("client", "scheduler", "worker")
    keys = {f"tls_{role}_{name}": tls[name] for role in roles for name in ("cert", "key")}
    security = Security(require_encryption=True, tls_ca_file=tls["ca_file"], **keys)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, security=security, **options) as servers:
        for choice in ({}, {"collectives": "direct"}):
            settings = {"kind": "existing", "address": servers.scheduler_address, "device": "cpu", "tls": tls}
            (tmp_path / "cluster.yaml").write_text(json.dumps(settings | choice))
            with (
                anqs.open_cluster(cluster=tmp_path / "cluster.yaml") as cluster,
                start_workers(cluster) as coordinator,
            ):
                assert is_relayed(coordinator) == (not choice)


@pytest.mark.skipif(shutil.which("g++") is None, reason="simulating a GPU needs g++")
def test_simulated_gpus_reduce_through_nccl_and_survive_a_cuda_error(cluster, expected, caplog):
    """This is the module's last test, since the workers keep their GPUs."""
    cluster.client.run(give_worker_a_gpu)
    fault = RuntimeError("CUDA error: uncorrectable ECC error encountered")
    cluster.client.run(arm_worker, "join_sample", fault, workers=[min(cluster.client.nthreads())])
    result = anqs.solve(load(WATER), client=replace(cluster, device="cuda"), **SETTINGS)
    assert set(result.history["workers"]) == {3}
    assert "had a GPU error" in caplog.text and "through the coordinator" not in caplog.text
    compare(result, expected)
