import logging
import os
import signal
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import anqs_dist
from anqs_dist.cluster.coordination import describe_cluster, start_workers
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.cluster.runtime.timeouts import Timeouts
from anqs_dist.errors import GpuError, InputError, RunError
from anqs_dist.parallel.pool import StoppedError, WorkerLostError, bind
from tests.cluster.standins import wait_until
from tests.cluster.workers import Probe, count_alive, count_threads, get_gpu, pretend_gpus
from tests.molecules import LIH, load

QUICK = Timeouts(tick=0.05, cooling=0.1)
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}


class Rows(NamedTuple):
    determinants: np.ndarray
    label: str


@dataclass(frozen=True)
class Batch:
    rows: Rows
    amplitudes: np.ndarray


def call(pool, method, arguments):
    return pool.call([bind(method, *own) for own in arguments])


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def make_pool(client):
    pools = []

    def make(*factory_args, client=client, timeouts=QUICK, **options):
        pools.append(DaskPool(client, partial(Probe, *factory_args), timeouts=timeouts, **options))
        return pools[-1]

    client.wait_for_workers(2, timeout=60)
    yield make
    for pool in pools:
        pool.close()


@pytest.mark.parametrize("direct", [None, False])
def test_nested_arrays_make_the_round_trip(client, make_pool, direct):
    rng = np.random.default_rng(0)
    batches = [
        Batch(
            Rows(rng.integers(2**63, size=(size, 2), dtype=np.uint64), "x"), rng.normal(size=size)[::2] * 1j
        )
        for size in (0, 50_000)
    ]
    with Client(client.scheduler.address, direct_to_workers=direct, set_as_default=False) as other:
        pool = make_pool(client=other)
        assert pool.refresh() == 2
        results = call(pool, Probe.echo, [(batch,) for batch in batches])
        pool.close()
    for (result,), batch in zip(results, batches, strict=True):
        assert isinstance(result.rows, Rows)
        np.testing.assert_array_equal(result.rows.determinants, batch.rows.determinants, strict=True)
        np.testing.assert_array_equal(result.amplitudes, batch.amplitudes, strict=True)
    assert pool.bytes_moved == pytest.approx(2 * 50_000 * (16 + 8), rel=0.01)


def test_arrays_arrive_aligned_and_on_the_thread_that_built_the_object(make_pool):
    pool = make_pool()
    arrays = (np.ones(300_001, np.uint8), np.ones(50_001), np.ones(1, bool), np.ones((3, 2), complex).T)
    assert call(pool, Probe.inspect, [arrays] * pool.refresh()) == [True, True]


def test_large_factory_arguments_arrive_in_pieces(make_pool):
    rng = np.random.default_rng(1)
    table = [rng.normal(size=size) for size in (3, 0, 2_500_001, 70)]
    pool = make_pool(table)
    for sums in call(pool, Probe.sum_table, [()] * pool.refresh()):
        assert sums == pytest.approx(Probe(table).sum_table(), rel=1e-12)


def test_errors_reach_the_caller_as_themselves(client, make_pool):
    pool = make_pool()
    pool.refresh()
    for error in (InputError("bad"), RunError("bad"), OSError("bad"), TimeoutError("bad")):
        with pytest.raises(type(error), match="bad") as caught:
            call(pool, Probe.act, [(), (error,)])
        assert caught.type is type(error)
    with pytest.raises(RunError, match="raised KeyError"):
        call(pool, Probe.act, [("unpicklable",), ()])
    assert pool.refresh() == 2
    with pytest.raises(InputError, match="no such device"):
        make_pool(None, call(pool, Probe.get_pid, [(), ()])[1]).refresh()


def test_pools_leave_nothing_behind(client, make_pool):
    for _ in range(3):
        pool = make_pool()
        call(pool, Probe.get_pid, [()] * pool.refresh())
        assert all(client.run(count_alive).values())
        pool.close()
    wait_until(lambda: not any(client.run(count_alive).values()))
    wait_until(lambda: not client.cluster.scheduler.tasks)


def test_a_worker_out_of_memory_is_lost(make_pool):
    pool = make_pool(timeouts=replace(QUICK, cooling=60))
    first, _ = call(pool, Probe.get_pid, [()] * pool.refresh())
    with pytest.raises(WorkerLostError, match="out of memory"):
        call(pool, Probe.act, [(), (MemoryError(),)])
    assert call(pool, Probe.get_pid, [()] * pool.refresh()) == [first]


def test_workers_out_of_memory_are_adopted_again_when_there_is_no_other(make_pool):
    pool = make_pool(timeouts=replace(QUICK, cooling=600))
    with pytest.raises(WorkerLostError):
        call(pool, Probe.act, [(MemoryError(),)] * pool.refresh())
    assert call(pool, Probe.echo, [(1,)] * pool.refresh())[0] == (1,)


def test_a_stopped_worker_is_dropped_and_adopted_again(make_pool):
    pool = make_pool(timeouts=replace(QUICK, silence=1.5))
    first, second = call(pool, Probe.get_pid, [()] * pool.refresh())
    try:
        with pytest.raises(WorkerLostError, match="no sign of life"):
            call(pool, Probe.act, [(signal.SIGSTOP,), ()])
        assert call(pool, Probe.get_pid, [()] * pool.refresh()) == [second]
    finally:
        os.kill(first, signal.SIGCONT)
    wait_until(lambda: pool.refresh() == 2)
    assert call(pool, Probe.get_pid, [(), ()]) == [second, first]


def test_a_kernel_that_holds_the_gil_is_not_taken_for_hung(make_pool):
    pool = make_pool(timeouts=replace(QUICK, silence=1.5))
    pids = call(pool, Probe.get_pid, [()] * pool.refresh())
    assert call(pool, Probe.act, [("hold the GIL", 2.5), ()]) == pids


def test_a_stuck_call_is_found_by_its_peers_but_a_first_or_long_one_is_not(make_pool):
    timeouts = replace(QUICK, least_deadline=0.1)
    pool = make_pool(timeouts=timeouts)
    pids = call(pool, Probe.get_pid, [()] * pool.refresh())
    assert call(pool, Probe.act, [("sleep", 0.5), ()]) == pids

    pool = make_pool(timeouts=timeouts)
    call(pool, Probe.act, [()] * pool.refresh())
    pool._supervisor.longest.clear()  # On a busy machine even that call may have been slow.
    with pytest.raises(WorkerLostError, match="did not finish 'act'"):
        call(pool, Probe.act, [("sleep", 3), ()])
    assert pool.refresh() == 1
    wait_until(lambda: pool.refresh() == 2)
    assert sorted(call(pool, Probe.act, [("sleep", 0.5)] * 2)) == sorted(pids)


def test_call_timeout_drops_even_the_last_worker(make_pool):
    pool = make_pool(timeouts=replace(QUICK, call=0.2), worker_wait=0.1)
    with pytest.raises(WorkerLostError, match="did not finish"):
        call(pool, Probe.act, [("sleep", 1.5)] * pool.refresh())
    with pytest.raises(RunError, match=r"no worker turned up within 0\.1 s"):
        pool.refresh()


def test_a_killed_worker_is_dropped_and_its_successor_adopted(make_pool):
    pool = make_pool()
    first, second = call(pool, Probe.get_pid, [()] * pool.refresh())
    with pytest.raises(WorkerLostError):
        call(pool, Probe.act, [(), (signal.SIGKILL,)])
    with pytest.raises(WorkerLostError):
        call(pool, Probe.get_pid, [(), ()])
    assert call(pool, Probe.get_pid, [()] * pool.refresh())[0] == first
    wait_until(lambda: pool.refresh() == 2)
    assert second not in call(pool, Probe.get_pid, [(), ()])


def test_waits_on_an_empty_cluster_end_and_a_late_worker_is_used():
    with LocalCluster(n_workers=0, processes=False, protocol="tcp", **LOOPBACK) as cluster:
        with Client(cluster, set_as_default=False) as client:
            stopped = DaskPool(client, Probe, should_stop=lambda: True)
            with pytest.raises(StoppedError):
                stopped.refresh()
            stopped.close()
            pool = DaskPool(client, Probe, worker_wait=0.1, timeouts=QUICK)
            with pytest.raises(RunError, match="no worker turned up"):
                pool.refresh()
            cluster.scale(1)
            wait_until(lambda: count_alive() == 1)
            assert call(pool, Probe.echo, [(7,)] * pool.refresh()) == [(7,)]
        with pytest.raises(RunError, match="client is closed"):
            pool.refresh()
        pool.close()


def test_something_else_than_a_client_is_refused():
    with pytest.raises(InputError, match=r"distributed\.Client"):
        DaskPool("tcp://127.0.0.1:8786", Probe)


def test_a_pool_keeps_to_the_workers_that_it_is_given(client, make_pool):
    address, pid = client.run(os.getpid).popitem()
    pool = make_pool(addresses=frozenset([address]))
    assert call(pool, Probe.get_pid, [()] * pool.refresh()) == [pid]


def test_an_adaptive_cluster_scales_up_and_late_workers_get_their_threads():
    with (
        LocalCluster(
            n_workers=0, threads_per_worker=3, processes=False, protocol="tcp", **LOOPBACK
        ) as servers,
        Client(servers, set_as_default=False) as client,
    ):
        with pytest.raises(RunError, match=r"within 0\.1 s.*worker_wait, an argument of solve"):
            anqs_dist.solve(load(LIH), client=client, worker_wait=0.1)
        # Several workers that close at once in one process can hold each other up for half a minute.
        servers.adapt(minimum=0, maximum=1, interval="50ms")
        with start_workers(describe_cluster(client, "cpu", None), useful_threads=3) as coordinator:
            threads = coordinator.attempt(lambda: coordinator.broadcast(bind(count_threads)))
            assert set(threads) == {coordinator.threads} == {3}
        wait_until(lambda: not servers.scheduler.tasks and not client.nthreads())


def test_plain_workers_get_a_gpu_each_and_one_that_fails_is_retired(client, make_pool, caplog):
    client.run(pretend_gpus, ["x", "y"])
    pool = make_pool(needs_gpus=True, timeouts=replace(QUICK, cooling=0), worker_wait=100)
    numbers = call(pool, get_gpu, [()] * pool.refresh())
    assert sorted(numbers) == [0, 1]
    later = make_pool(needs_gpus=True, addresses=frozenset([pool.handles[numbers.index(1)].address]))
    assert call(later, get_gpu, [()] * later.refresh()) == [1]
    fault = RuntimeError("CUDA error: an illegal memory access was encountered")
    with pytest.raises(WorkerLostError, match="had a GPU error"):
        call(pool, Probe.act, [(fault,), ()])
    assert call(pool, get_gpu, [()] * pool.refresh()) == numbers[1:]
    with pytest.raises(WorkerLostError):
        call(pool, Probe.act, [(fault,)])
    with pytest.raises(GpuError, match=r"illegal memory access.*no other is left"):
        pool.refresh()


@pytest.mark.parametrize(("other", "warning"), [(["x"], "that other workers have"), ([], "can use no GPU")])
def test_a_worker_without_a_gpu_of_its_own_is_left_out(client, make_pool, caplog, other, warning):
    for with_gpu in client.nthreads():
        client.run(pretend_gpus, other)
        client.run(pretend_gpus, ["x"], workers=[with_gpu])
        assert describe_cluster(client, "auto", None).device == "cuda"
    assert make_pool(needs_gpus=True).refresh() == 1
    assert warning in caplog.text


def test_workers_whose_gpus_are_unusable_say_why(client, make_pool, caplog):
    client.run(pretend_gpus, ["x"], "the driver is too old")
    assert describe_cluster(client, "auto", None).device == "cpu"
    assert caplog.text.count("the driver is too old") == 1
    with pytest.raises(InputError, match=r"no worker has a GPU.*too old"):
        make_pool(needs_gpus=True).refresh()
