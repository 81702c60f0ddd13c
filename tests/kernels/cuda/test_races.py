"""The doctor's checks on a GPU. On the simulated one, they take every kernel through ThreadSanitizer."""

import numpy as np
import pytest

from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.doctor import examine_cluster
from anqs_dist.kernels.cuda.launch import read_source
from tests.dense import make_random_integrals
from tests.kernels.cuda.test_launch import SOURCES
from tests.simulated_gpu.counts import CALLS
from tests.simulated_gpu.kernels import KernelError, RawModule, list_kernels


@pytest.fixture(autouse=True)
def real_threads(monkeypatch):
    monkeypatch.setattr(RawModule, "sanitizer", "thread")


def test_every_kernel_passes_the_doctor_and_has_no_race(cuda_device):
    CALLS.clear()
    (report,), _ = examine_cluster(Cluster(None, "cuda", 1))
    assert len(report["checks"]) == 13
    assert [check for check in report["checks"] if not check["passed"]] == []
    assert "sm_" in report["device"] and {"python", "torch", "cupy"} <= report["versions"].keys()
    if cuda_device.xp.RawModule is RawModule:
        search = cuda_device.make_strings_search(make_random_integrals(3, (1, 1)))
        search.list_slots(cuda_device.xp.asarray(np.array([[3], [6], [9], [12]], np.uint64)), 64)
        assert {kernel for name in SOURCES for kernel in list_kernels(read_source(name))} <= CALLS.keys()


@pytest.mark.parametrize("cuda_device", ["simulated"], indirect=True)
def test_a_sum_that_is_not_atomic_is_caught(cuda_device):
    xp, source = cuda_device.xp, 'extern "C" __global__ void count(double* out) { *out += 1.0; }'
    with pytest.raises(KernelError, match="data race"):
        xp.RawModule(code=source, options=("--std=c++17",)).get_function("count")((2,), (32,), (xp.zeros(1),))
