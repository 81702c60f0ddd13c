"""Choosing GPUs, and what becomes of a run whose only GPU fails."""

import json
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

import anqs_dist
from anqs_dist.cluster import gpus, hardware
from anqs_dist.cluster.coordination import describe_cluster
from anqs_dist.cluster.launch.opening import choose_cluster, open_cluster
from anqs_dist.cluster.runtime.gpu_claims import GpuClaims, Offer
from anqs_dist.errors import GpuError, InputError, describe_gpu_fault
from anqs_dist.kernels.cuda.device import CudaDevice
from anqs_dist.methods.run import Execution
from anqs_dist.solver.methods import count_useful_gpus
from anqs_dist.solver.settings import Settings
from anqs_dist.studies import jobs
from anqs_dist.studies.side_by_side import JobWorker
from tests.cli.conftest import anqs  # noqa: F401
from tests.cluster.standins import wait_until
from tests.molecules import LIH, load
from tests.simulated_gpu import simulate_gpu
from tests.simulated_gpu.kernels import RawModule

ECC = "CUDA error: uncorrectable ECC error encountered\nCUDA kernel errors might be asynchronously reported"


def pretend_gpus(monkeypatch, count, *, cuda="13.0", driver=None, capability=(8, 6), missing=()):
    """Give this process GPUs, a torch built for sm_80 and sm_90, and a CuPy whose NVRTC starts at sm_75."""

    def count_devices():
        if driver:
            raise RuntimeError(driver)
        return count

    runtime, nvrtc = (
        SimpleNamespace(getDeviceCount=count_devices),
        SimpleNamespace(getSupportedArchs=lambda: (75, 90)),
    )
    monkeypatch.setitem(
        sys.modules, "cupy", SimpleNamespace(cuda=SimpleNamespace(runtime=runtime, nvrtc=nvrtc))
    )
    monkeypatch.setattr(hardware, "count_gpus", lambda: count)
    monkeypatch.setattr(hardware, "is_installed", lambda module: module not in missing)
    monkeypatch.setattr(torch.version, "cuda", cuda)
    answers = {"is_available": True, "device_count": count, "get_device_capability": capability}
    for name, answer in (answers | {"get_arch_list": ["sm_80", "sm_90"]}).items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"missing": ["cupy"]}, "CuPy is not installed"),
        ({"cuda": None}, "built without CUDA"),
        ({"driver": "cudaErrorInsufficientDriver"}, "cudaErrorInsufficientDriver"),
        ({"capability": (7, 0)}, "sm_70, which this build of CuPy does not support"),
        ({"capability": (12, 0)}, "sm_120, which this build of torch does not support"),
    ],
)
def test_auto_takes_the_cpu_and_says_why_but_cuda_is_refused(monkeypatch, caplog, fault, cause):
    pretend_gpus(monkeypatch, 2, **fault)
    with open_cluster() as cluster:
        assert (cluster.client, cluster.device) == (None, "cpu")
    assert describe_cluster(None, "auto", None).device == "cpu"
    assert caplog.text.count("Running on the CPU") == caplog.text.count(cause) == 2
    assert choose_cluster(workers=3).kind == "local"
    with pytest.raises(InputError, match=cause):
        choose_cluster(device="cuda")


@pytest.mark.parametrize("code", [0, 803])
def test_only_a_broken_driver_is_worth_a_warning(monkeypatch, caplog, code):
    pretend_gpus(monkeypatch, 0)
    monkeypatch.setattr(hardware, "find_driver_error", lambda: code)
    assert gpus.choose_device() == "cpu"
    assert ("CUDA error 803" in caplog.text) == bool(caplog.text) == bool(code)


def test_gpus_are_taken_as_far_as_the_job_feeds_them_or_as_told(monkeypatch, caplog):
    pretend_gpus(monkeypatch, 4)
    asked = [{}, {"most_gpus": 3}, {"most_gpus": 9}, {"workers": 4, "most_gpus": 1}, {"workers": 1}]
    assert [choose_cluster(**options).workers for options in asked] == [4, 3, 4, 4, 1]
    assert choose_cluster(device="cpu") is None
    with pytest.raises(InputError, match="5 workers need a GPU each"):
        choose_cluster(workers=5)
    for count, missing, most in [(4, [], 1), (1, ["dask_cuda"], None), (4, ["dask_cuda"], None)]:
        pretend_gpus(monkeypatch, count, missing=missing)
        with open_cluster(most_gpus=most) as cluster:
            assert (cluster.client, cluster.device) == (None, "cuda")
    assert caplog.text.count("dask-cuda is missing") == 1
    with pytest.raises(InputError, match="need dask-cuda"):
        choose_cluster(workers=2)


@pytest.mark.parametrize(
    ("settings", "count"),
    [
        ({}, 1),
        ({"samples": 350_000}, 3),
        ({"determinants": 800_000}, 8),
        ({"method": "sci"}, 1),
        ({"method": "sci", "determinants": 400_000}, 4),
        ({"method": "vmc", "samples": 8192}, 4),
        ({"accuracy": 1e-3}, 1000),
    ],
)
def test_the_size_of_a_job_tells_its_gpus(settings, count):
    assert count_useful_gpus(Settings(**settings)) == count
    assert count_useful_gpus(Settings(**settings), load(LIH)) == (count if "vmc" in settings.values() else 1)


def test_a_gpu_has_one_owner_and_a_failed_one_is_not_passed_on():
    claims, both = GpuClaims(), Offer(["x", "y"], None)
    assert [claims.grant(address, both) for address in "abca"] == ["x", "y", None, "x"]
    claims.retire("a", "ECC")
    claims.forget_absent("abc")
    assert set(claims.left_out) == {"a", "c"}
    claims.forget_absent("ac")
    assert (set(claims.left_out), claims.grant("c", both)) == ({"a"}, "y")


def test_a_new_thread_inherits_the_gpu(monkeypatch):
    used = []
    monkeypatch.setattr(torch.cuda, "set_device", used.append)
    cuda = SimpleNamespace(Device=lambda number: SimpleNamespace(use=lambda: used.append(number)))
    monkeypatch.setitem(sys.modules, "cupy", SimpleNamespace(cuda=cuda))
    gpus.inherit_gpu()()
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        first.submit(gpus.use_gpu, 3).result()
        second.submit(first.submit(gpus.inherit_gpu).result()).result()
    assert used == [3] * 4


def test_the_libraries_errors_are_told_from_others():
    cuda, pynvml = pytest.importorskip("cupy.cuda"), pytest.importorskip("pynvml")
    faults = [
        RuntimeError(ECC),
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("radix_sort: failed on 2nd step: cudaErrorIllegalAddress"),
        getattr(torch, "AcceleratorError", RuntimeError)(ECC),
        cuda.runtime.CUDARuntimeError(700),
        cuda.driver.CUDADriverError.__new__(cuda.driver.CUDADriverError),
        pynvml.NVMLError(pynvml.NVML_ERROR_GPU_IS_LOST),
    ]
    assert all("\n" not in describe_gpu_fault(error) for error in faults)
    peers = torch.distributed.DistBackendError("NCCL error: unhandled CUDA error")
    others = [RuntimeError("shapes differ"), InputError("CUDA error 803"), MemoryError(), peers]
    assert not any(map(describe_gpu_fault, others))


def test_a_curve_blames_a_gpu_error_on_the_worker_and_not_on_the_point(monkeypatch):
    def fail(*_):
        raise GpuError("the GPU failed")

    monkeypatch.setattr(jobs.Runner, "_solve", fail)
    worker = JobWorker("cuda")
    name = worker.exchange({}, set(), 1).worker
    new = {name: jobs.Job("point", "Point", None, Settings())}
    with pytest.raises(GpuError) as caught:
        wait_until(lambda: worker.exchange(new, {name}, 1).outcome)
    assert describe_gpu_fault(caught.value)


@pytest.mark.skipif(shutil.which("g++") is None, reason="simulating a GPU needs g++")
@pytest.mark.parametrize(
    ("settings", "error", "cause"),
    [
        ({"samples": 12, "iterations": 4, "width": 8}, RuntimeError(ECC), "uncorrectable ECC error"),
        ({"method": "vmc", "samples": 16, "iterations": 4, "width": 4}, RuntimeError(ECC), "the GPU failed"),
        (
            {"method": "sci", "determinants": 60, "pt2": True},
            torch.OutOfMemoryError(),
            "the GPU ran out of memory",
        ),
    ],
)
def test_the_only_gpu_fails_and_the_run_resumes(anqs, monkeypatch, settings, error, cause):  # noqa: F811
    def fail(*_):
        raise error

    def report(execution, progress):
        if progress.done and progress.energy:  # From here on nothing can be launched, and nothing read back.
            patch.setattr(RawModule, "_launch", fail)
            patch.setattr(CudaDevice, "to_host", fail)

    settings = settings | ({} if "determinants" in settings else {"dtype": "float64"})
    settings |= {} if settings.get("method") == "vmc" else {"screening": False}
    options = [LIH, *(f"--set={name}={value}" for name, value in settings.items())]
    with simulate_gpu(), monkeypatch.context() as patch:
        patch.setattr(gpus, "find_gpu_problem", lambda: None)
        patch.setattr(hardware, "count_gpus", lambda: 4)
        patch.setattr(Execution, "report", report)
        failed = anqs("run", *options, "--out=my run")
    last = failed.err.splitlines()[-1]
    assert failed.status == 1 and last.startswith("Error: ") and cause in last
    assert "stored up to iteration 1: go on with `anqs resume 'my run'`" in last
    assert "Using 1 of 4 GPUs" in failed.err
    expected = json.loads(anqs("run", *options, "--device=cpu", "--json").out)["energy"]
    assert anqs_dist.resume("my run", device="cpu").energy == pytest.approx(expected, abs=1e-8)
