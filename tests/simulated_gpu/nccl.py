"""A stand-in for torch's NCCL process group: gloo, behind NCCL's demands on the tensors."""

import os
import threading
from contextlib import suppress
from datetime import timedelta
from types import SimpleNamespace

import torch
import torch.distributed as dist

from tests.cluster.workers import pretend_gpus
from tests.simulated_gpu import simulate_gpu

_ENTERED = {}


def require_cuda(*tensors):
    if not all(tensor.is_cuda and tensor.is_contiguous() for tensor in tensors):
        raise ValueError("Tensors must be CUDA and dense")
    return tensors


class ProcessGroupNCCL:
    Options = SimpleNamespace

    def __init__(self, store, rank, size, options):
        assert os.environ["NCCL_SOCKET_IFNAME"].startswith("=lo")
        own = dist.ProcessGroupGloo._Options()
        own._timeout, own._devices = (
            options._timeout,
            [dist.ProcessGroupGloo.create_device(hostname="127.0.0.1")],
        )
        self._gloo = dist.ProcessGroupGloo(store, rank, size, own)
        self._peers = set(range(size)) - {rank}

    def alltoall_base(self, output, source, *sizes_and_options):
        return self._gloo.alltoall_base(*require_cuda(output, source), *sizes_and_options)

    def _allgather_base(self, output, source):
        return self._gloo._allgather_base(*require_cuda(output, source))

    def abort(self):
        for peer in self._peers:
            with suppress(RuntimeError):
                self._gloo.recv([torch.zeros(1, device="cpu")], peer, 1).wait(timedelta(milliseconds=1))


def give_worker_a_gpu():
    """Run on a Dask worker: the thread that computes for each later run has a simulated GPU, and NCCL."""
    from anqs_dist.cluster import coordination

    def start_with_gpu(*arguments):
        if (thread := threading.current_thread()) not in _ENTERED:  # The doctor starts runs within a run.
            _ENTERED[thread] = simulate_gpu()
            _ENTERED[thread].__enter__()
        return start(*arguments)

    pretend_gpus([f"GPU-{number}" for number in range(8)])
    start, coordination.start_worker = coordination.start_worker, start_with_gpu
    dist.ProcessGroupNCCL = ProcessGroupNCCL
