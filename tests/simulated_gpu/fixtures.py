"""Fixtures that run one test on the simulated GPU and, where there is one, on a real GPU."""

import shutil

import pytest

from tests.conftest import NO_GPU
from tests.simulated_gpu import simulate_gpu


@pytest.fixture(params=["simulated", pytest.param("real", marks=pytest.mark.gpu)])
def cuda_device(request):
    from anqs_dist.kernels.cuda.device import CudaDevice, list_cuda_problems

    if request.param == "real":
        if problems := list_cuda_problems():
            pytest.skip(f"{NO_GPU}: {problems[0]}")
        yield CudaDevice()
    else:
        if shutil.which("g++") is None:
            pytest.skip("simulating a GPU needs g++")
        with simulate_gpu():
            yield CudaDevice()


@pytest.fixture
def small_chunks(monkeypatch):
    for name in ("cpu.device.CHUNK", "cuda.launch.SMALLEST_CHUNK", "cuda.launch.LARGEST_CHUNK"):
        monkeypatch.setattr(f"anqs_dist.kernels.{name}", 500)
