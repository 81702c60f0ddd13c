"""Groups of workers that are threads of this process, for quick tests of what they compute together."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.select import Searches
from anqs_dist.methods.run import Execution
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.group import Group
from anqs_dist.parallel.pool import LocalPool
from anqs_dist.parallel.worker import Worker
from anqs_dist.solver.methods import execute_run, make_run
from anqs_dist.solver.settings import Settings
from anqs_dist.stopping import StopRequest


class ThreadTransport:
    def __init__(self, rank, posted, barrier):
        self._rank, self._posted, self._barrier = rank, posted, barrier

    def all_to_all(self, payload, sent, received):
        assert payload.dtype == np.uint8 and len(payload) == sum(sent)
        self._posted[self._rank] = np.split(payload, np.cumsum(sent[:-1]))
        self._barrier.wait()
        pieces = [row[self._rank] for row in self._posted]
        assert [len(piece) for piece in pieces] == received
        arrived = np.concatenate(pieces)
        self._barrier.wait()
        return arrived

    def all_gather(self, payload):
        lengths = [len(payload)] * len(self._posted)
        return self.all_to_all(np.tile(payload, len(lengths)), lengths, lengths)


class ThreadPool(LocalPool):
    def __init__(self, size, hamiltonian=None, *, threads=1, pairs="strings"):
        device, posted = CpuDevice(), [None] * size
        self._barrier = threading.Barrier(size, timeout=300)
        self._workers = []
        for rank in range(size):
            worker = Worker(device, threads, hamiltonian and Searches(hamiltonian, device, pairs))
            transport = ThreadTransport(rank, posted, self._barrier) if size > 1 else None
            worker.join(Group(device, rank, size, transport), workers_per_host=size)
            self._workers.append(worker)

    def regroup(self):
        return len(self._workers)

    def call(self, calls, should_stop=None):
        def run(call, worker):
            try:
                return call(worker)
            except threading.BrokenBarrierError:
                assert has_failed.is_set(), "the workers did not make the same collectives"
            except BaseException:
                has_failed.set()
                self._barrier.abort()
                raise

        has_failed = threading.Event()
        with ThreadPoolExecutor(len(calls)) as executor:
            return list(executor.map(run, calls, self._workers))


def run_together(size, step, *arguments, **options):
    """Return what ``step(worker)`` gives on each of so many workers."""
    return ThreadPool(size, *arguments, **options).call([step] * size)


def make_coordinator(size, hamiltonian=None, *, threads=1):
    return Coordinator(ThreadPool(size, hamiltonian, threads=threads), threads=threads)


def run_on(coordinator, hamiltonian, **settings):
    """Return the finished run; ``make_result`` sums it up."""
    return execute_run(make_run(hamiltonian, Settings(**settings)), Execution(coordinator, StopRequest()))


def cut_unevenly(length, size, seed=0):
    """Return a slice of so many items for each worker. Some may be empty."""
    edges = [0, *np.sort(np.random.default_rng(seed).integers(length + 1, size=size - 1)), length]
    return [slice(edges[rank], edges[rank + 1]) for rank in range(size)]
