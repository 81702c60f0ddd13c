import json
import os
import signal
import socket
import subprocess
import sys

import psutil
import pytest
from distributed import LocalCluster

from anqs_dist.cluster import gpus, hardware
from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.errors import InputError, RunError
from anqs_dist.parallel.pool import bind
from tests.cluster import standins
from tests.cluster.standins import use_commands
from tests.cluster.workers import Probe

JOB = {"cores": 2, "memory": "1GB", "walltime": "00:10:00", "worker_wait": 100}
COORDINATOR = """
import json, os, resource, signal, sys
from anqs_dist.cluster.launch.opening import open_cluster
with open_cluster(device="cpu") as cluster:
    print(json.dumps([cluster.client, cluster.device, "distributed" in sys.modules]))
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.parallel.pool import bind
from tests.cluster.workers import Probe
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1000))
with open_cluster(workers=1, device="cpu") as cluster:
    signal.signal(signal.SIGINT, lambda *_: print("interrupted", flush=True))
    pool = DaskPool(cluster.client, Probe)
    pool.refresh()
    while True:
        print(pool.call([bind(Probe.get_pid)])[0], flush=True)
        input()
"""


def write_file(directory, **settings):
    (directory / "cluster.yaml").write_text(json.dumps(settings))
    return directory / "cluster.yaml"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "--workers and --scheduler"),
        ({"workers": 0}, "workers should be greater"),
        ({"workers": 10**6}, "workers should be less"),
        ({"threads": 0}, "--threads"),
        ({"device": "tpu"}, "--device must be"),
        ({"device": "cuda"}, "no GPU is visible"),
        ({"cluster": standins.ROOT / "cluster_configs/local-cuda.yaml"}, "no GPU is visible"),
        ({"cluster": standins.ROOT / "cluster_configs/local.yaml", "device": "cuda"}, "contradicts"),
        ({"scheduler": "absent.json"}, "no such file"),
        ({"scheduler": str(standins.ROOT / "cluster_configs/local.yaml")}, "goes with --cluster"),
        ({"scheduler": "tcp://127.0.0.1:port"}, "neither a scheduler file nor an address"),
        ({"scheduler": "tls://127.0.0.1:1"}, "needs certificates"),
    ],
)
def test_bad_options_are_refused(monkeypatch, options, cause):
    monkeypatch.setattr(hardware, "count_gpus", lambda: 0)
    with pytest.raises(InputError, match=cause), open_cluster(**options):
        pass


def test_what_a_cluster_file_needs_of_this_machine_is_checked(tmp_path, monkeypatch):
    use_commands(monkeypatch, tmp_path / "bin", {"sbatch": "echo 'invalid partition' >&2; exit 1"})
    tls = standins.write_certificate(tmp_path / "tls")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        existing = {"kind": "existing", "address": f"tcp://127.0.0.1:{closed.getsockname()[1]}"}
        for settings, cause in [
            ({"kind": "local", "workers": 1, "interface": "absent0"}, "no interface 'absent0'"),
            ({**existing, "connect_timeout": 0.2}, "cannot connect"),
            ({**existing, "tls": tls}, "not encrypted"),
            ({**existing, "tls": {**tls, "key": "absent"}}, "no such file"),
            ({**existing, "tls": {**tls, "key": tls["cert"]}}, "cannot be used"),
            ({"kind": "slurm", **JOB}, "sbatch refused the job: invalid partition"),
        ]:
            with (
                pytest.raises(InputError, match=cause),
                open_cluster(cluster=write_file(tmp_path, **settings)),
            ):
                pass


def test_workers_that_are_slow_to_die_do_not_fail_the_run(monkeypatch):
    close, start, environment = LocalCluster.close, LocalCluster.__init__, dict(os.environ)

    def close_late(cluster, timeout=None):
        monkeypatch.undo()
        close(cluster)
        raise TimeoutError

    monkeypatch.setattr(LocalCluster, "close", close_late)
    monkeypatch.setattr(
        LocalCluster, "__init__", lambda self, **options: start(self, **options | {"n_workers": 0})
    )
    with open_cluster(workers=1, device="cpu", threads=3) as cluster:
        assert (cluster.threads, os.environ["OMP_NUM_THREADS"]) == (3, "3")
    assert LocalCluster.close is close and dict(os.environ) == environment


def test_local_workers_are_quiet_on_loopback_deaf_to_ctrl_c_and_die_with_the_coordinator():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    command = [sys.executable, "-c", COORDINATOR]
    with subprocess.Popen(command, cwd=standins.ROOT, text=True, start_new_session=True, **pipes) as process:
        try:
            assert json.loads(process.stdout.readline()) == [None, "cpu", False]
            worker = int(process.stdout.readline())
            assert standins.list_listening_hosts(process.pid, worker) == {"127.0.0.1"}
            assert psutil.Process(process.pid).rlimit(psutil.RLIMIT_NOFILE) == (1000, 1000)
            os.killpg(process.pid, signal.SIGINT)
            print(file=process.stdin, flush=True)
            assert process.stdout.readline() == "interrupted\n"
            assert int(process.stdout.readline()) == worker
            os.kill(worker, signal.SIGSTOP)
        finally:
            process.kill()
        standins.wait_until(lambda: standins.is_gone(worker), 20)
        assert "distributed" not in process.stderr.read()


@pytest.mark.parametrize(("kind", "encrypted"), [("slurm", False), ("pbs", True)])
def test_the_generated_job_script_starts_workers(tmp_path, monkeypatch, kind, encrypted):
    use_commands(monkeypatch, tmp_path / "bin", standins.BATCH_COMMANDS)
    tls = standins.write_certificate(tmp_path / "my $(keys)") if encrypted else None
    file = write_file(tmp_path, kind=kind, tls=tls, min_workers=1, local_directory="it's; here", **JOB)
    with open_cluster(cluster=file) as cluster:
        assert (cluster.device, cluster.threads) == ("cpu", 2)
        assert cluster.client.scheduler.address.startswith("tls://" if encrypted else "tcp://")
        pool = DaskPool(cluster.client, Probe)
        (worker,) = pool.call([bind(Probe.get_pid)] * pool.refresh())
        pool.close()
        nanny = psutil.Process(worker).ppid()
        assert standins.list_listening_hosts(os.getpid(), nanny, worker) == {"127.0.0.1"}
        assert list((tmp_path / "it's; here").iterdir())
    assert (tmp_path / "bin/cancelled").read_text() == f"{nanny}\n"
    standins.wait_until(lambda: standins.is_gone(worker), 20)


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_separately_started_cluster_is_joined_and_left_running(tmp_path, monkeypatch, encrypted):
    use_commands(monkeypatch, tmp_path / "bin", {})
    scheduler_file = tmp_path / "the scheduler.json"
    options = [f"--scheduler-file={scheduler_file}", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
    where = {"scheduler": str(scheduler_file)}
    if encrypted:
        tls = standins.write_certificate(tmp_path / "tls")
        options += [
            "--protocol=tls",
            *(f"--tls-{name.replace('_', '-')}={path}" for name, path in tls.items()),
        ]
        where = {
            "cluster": write_file(tmp_path, kind="existing", scheduler_file=scheduler_file.name, tls=tls)
        }
    commands = [["dask", "scheduler", "--port=0"], ["dask", "worker", "--no-nanny", "--nthreads=1"]]
    processes = [subprocess.Popen([*command, "--no-dashboard", *options]) for command in commands]
    try:
        standins.wait_until(lambda: scheduler_file.exists() and scheduler_file.read_text().endswith("}"))
        for _ in range(2):
            with open_cluster(**where) as cluster:
                pool = DaskPool(cluster.client, Probe)
                assert pool.call([bind(Probe.get_pid)] * pool.refresh()) == [processes[1].pid]
                assert cluster.device == gpus.choose_device()
                pool.close()
        if encrypted:
            stranger = standins.write_certificate(tmp_path / "stranger")
            file = write_file(tmp_path, kind="existing", scheduler_file=scheduler_file.name, tls=stranger)
            with pytest.raises(InputError, match="accepts these certificates"), open_cluster(cluster=file):
                pass
        else:
            with open_cluster(**where) as cluster:
                pool = DaskPool(cluster.client, Probe, worker_wait=0.2)
                pool.refresh()
                for process in processes:
                    process.kill()
                    process.wait()
                with pytest.raises(RunError):
                    pool.call([bind(Probe.get_pid)])
                with pytest.raises(RunError, match=r"lost its scheduler|no worker turned up"):
                    pool.refresh()
                pool.close()
    finally:
        for process in processes:
            process.kill()
            process.wait()
