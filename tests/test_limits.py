import resource
from types import SimpleNamespace

import psutil
import pytest

from anqs_dist import limits
from anqs_dist.errors import InputError


def test_limits_are_inclusive():
    limits.require_qubits(limits.MAX_QUBITS)
    with pytest.raises(InputError, match="513 qubits"):
        limits.require_qubits(limits.MAX_QUBITS + 1)


def test_a_refusal_gives_the_estimate():
    with pytest.raises(InputError, match=r"the table would take about 2\.5 PB"):
        limits.require_memory(2.5e15, "the table")


@pytest.mark.parametrize(
    ("membership", "root", "files", "cache"),
    [
        ("0::/job/step", ".", ("memory.max", "memory.current"), "file"),
        ("4:memory:/job/step", "memory", ("memory.limit_in_bytes", "memory.usage_in_bytes"), "total_cache"),
    ],
)
def test_an_enclosing_control_group_bounds_the_memory(tmp_path, monkeypatch, membership, root, files, cache):
    for level, limit in (("job", "5000"), ("job/step", "max")):
        directory = tmp_path / root / level
        directory.mkdir(parents=True)
        (directory / files[0]).write_text(limit)
        (directory / files[1]).write_text("3000")
        (directory / "memory.stat").write_text(f"anon 2500\n{cache} 500\n")
    (tmp_path / "own").write_text(membership)
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert limits.measure_available_memory() == 2500


@pytest.mark.parametrize(("limit", "usage"), [(resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")])
def test_a_ulimit_bounds_the_memory(monkeypatch, limit, usage):
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (5000 if kind == limit else unlimited, unlimited))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=0, **{usage: 3000}))
    assert limits.measure_available_memory() == 2000


@pytest.mark.parametrize(
    ("job", "is_limited"),
    [
        ({"SLURMD_NODENAME": "n1", "SLURM_MEM_PER_NODE": "6"}, True),
        ({"SLURMD_NODENAME": "n1", "SLURM_MEM_PER_CPU": "2", "SLURM_CPUS_ON_NODE": "3"}, True),
        ({"SLURMD_NODENAME": "n1", "SLURM_MEM_PER_GPU": "3", "SLURM_GPUS_ON_NODE": "2"}, True),
        ({"SLURMD_NODENAME": "n1", "SLURM_MEM_PER_NODE": "0"}, False),
        ({"SLURM_MEM_PER_NODE": "6"}, False),
    ],
)
def test_a_slurm_job_bounds_the_memory(monkeypatch, job, is_limited):
    monkeypatch.setattr(limits.os, "environ", job)
    monkeypatch.setattr(psutil, "pids", lambda: [limits.os.getpid()])
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=2**20))
    available = limits.measure_available_memory()
    assert available == 5 * 2**20 if is_limited else available > 6 * 2**20
