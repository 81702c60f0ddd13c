"""Real dask-cuda workers, started by our own code, on a stub of NVIDIA's driver."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from anqs_dist.cluster.runtime.gpu_claims import GpuClaims, Offer
from tests.cluster.standins import ROOT

COORDINATOR = """
import json, os, psutil
from anqs_dist.cluster import gpus, hardware
from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.errors import RunError
from tests.cluster.standins import list_listening_hosts

gpus.find_gpu_problem = lambda: None  # The stub cannot satisfy torch and CuPy.
os.environ["STUB_GPU_IS_LOST"] = "1"
try:
    with open_cluster():
        pass
except RunError as error:
    refusal = str(error)
del os.environ["STUB_GPU_IS_LOST"]
with open_cluster() as cluster:
    pids = [os.getpid(), *cluster.client.run(os.getpid).values()]
    seen = cluster.client.run(hardware.list_gpus)
    print(json.dumps([refusal, cluster.device, seen, sorted(list_listening_hosts(*pids))]))
"""


@pytest.mark.skipif(not (shutil.which("gcc") and find_spec("dask_cuda")), reason="needs gcc and dask-cuda")
def test_each_worker_gets_its_own_gpu_and_listens_on_loopback(tmp_path):
    source = Path(__file__).with_name("stub_driver.c")
    subprocess.run(["gcc", "-shared", "-fPIC", "-o", tmp_path / "libcuda.so.1", source], check=True)
    shutil.copy(tmp_path / "libcuda.so.1", tmp_path / "libnvidia-ml.so.1")
    environment = os.environ | {"LD_LIBRARY_PATH": str(tmp_path), "CUDA_VISIBLE_DEVICES": "0,1"}
    command = [sys.executable, "-c", COORDINATOR]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    refusal, device, seen, hosts = json.loads(done.stdout)

    assert "dask-cuda cannot start its workers (NVMLError_GpuIsLost" in refusal
    assert (device, hosts) == ("cuda", ["127.0.0.1"])
    first, second = seen.values()
    assert first == second[::-1] != second
    claims = GpuClaims()
    assert [claims.grant(address, Offer(gpus, None)) for address, gpus in seen.items()] == [
        first[0],
        second[0],
    ]
