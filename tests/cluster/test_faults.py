"""Whole runs on real worker processes, disturbed, against the undisturbed run in this process."""

import json
import os
import signal
import subprocess
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.cluster import dask_pool
from anqs_dist.cluster.launch import open_cluster
from anqs_dist.cluster.timeouts import Patience
from anqs_dist.errors import RunError
from anqs_dist.storage.hamiltonian import write_hamiltonian
from tests.cluster import standins
from tests.cluster.workers import arm_worker

SETTINGS = {"samples": 60, "iterations": 12, "dtype": "float64", "width": 16}
OPTIONS = [f"--{name}={value}" for name, value in SETTINGS.items()]


@pytest.fixture(scope="module")
def hamiltonian():
    return anqs.load_hamiltonian("O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59")


@pytest.fixture(scope="module")
def stored(hamiltonian, tmp_path_factory):
    path = tmp_path_factory.mktemp("input") / "my $water.zarr"
    write_hamiltonian(path, hamiltonian)
    return path


@pytest.fixture(scope="module")
def expected(hamiltonian):
    return anqs.solve(hamiltonian, device="cpu", threads=1, **SETTINGS)


def compare(result, expected):
    np.testing.assert_allclose(result.history["energy"], expected.history["energy"], rtol=0, atol=1e-9)
    assert result.energy == pytest.approx(expected.energy, abs=1e-9)


def after_iterations(actions):
    def callback(progress):
        if progress.stage == "training" and progress.done in actions:
            actions[progress.done]()

    return callback


def test_lost_and_late_workers_change_nothing(hamiltonian, expected, tmp_path, monkeypatch, caplog):
    pools, pids = [], []

    class WatchedPool(dask_pool.DaskPool):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, patience=Patience(tick=0.1, silence=3, cooling=0), **options)
            pools.append(self)

    def arm(stage, fault):
        pids.extend(
            cluster.client.run(arm_worker, stage, fault, workers=[min(cluster.client.nthreads())]).values()
        )

    def await_both():
        standins.wait_until(lambda: pools[-1].refresh() == 2)

    def wake():
        os.kill(pids[-1], signal.SIGCONT)
        await_both()

    def solve(actions, **options):
        client = replace(cluster, worker_wait=0.5)
        return anqs.solve(
            hamiltonian, client=client, callback=after_iterations(actions), **SETTINGS, **options
        )

    monkeypatch.setattr(dask_pool, "DaskPool", WatchedPool)
    with open_cluster(workers=2, device="cpu", threads=1) as cluster:
        for stage in ("sample", "couple", "multiply", "differentiate"):
            caplog.clear()
            compare(solve({2: await_both, 3: partial(arm, stage, MemoryError())}), expected)
            assert "ran out of memory" in caplog.text

        stop, kill = partial(arm, "couple", signal.SIGSTOP), partial(arm, "differentiate", signal.SIGKILL)
        result = solve({1: await_both, 2: stop, 4: wake, 6: kill, 8: await_both})
        assert list(result.history["workers"][[1, 2, 4, 6, 8]]) == [2, 1, 2, 1, 2]
        compare(result, expected)

        def remove_all():
            cluster.client.cluster.scale(0)
            standins.wait_until(lambda: not cluster.client.nthreads())

        with pytest.raises(RunError, match="no worker turned up"):
            solve({5: remove_all}, out=tmp_path / "run")
    assert anqs.load_result(tmp_path / "run").iterations == 5
    compare(anqs.resume(tmp_path / "run", device="cpu", threads=1), expected)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGINT, ["--workers=1"]), (signal.SIGKILL, [])])
def test_a_run_whose_process_group_is_signalled_resumes(hamiltonian, stored, tmp_path, number, workers):
    out = tmp_path / "run"
    command = [sys.executable, "-m", "anqs_dist", "run", stored, *OPTIONS, "--iterations=100000", *workers]
    command += ["--device=cpu", "--threads=1", "--checkpoint-every=2", f"--out={out}", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=standins.ROOT, start_new_session=True, **pipes) as process:
        try:
            standins.wait_until(
                lambda: any(out.glob("checkpoints/training/0*")) or process.poll() is not None
            )
            os.killpg(process.pid, number)
            output, messages = process.communicate(timeout=120)
        finally:
            process.kill()
    done = anqs.load_result(out).iterations
    if number == signal.SIGINT:
        assert process.returncode == 0 and "Traceback" not in messages and "lost" not in messages
        assert (json.loads(output)["stop_reason"], json.loads(output)["iterations"]) == ("signal", done)
    place = {"device": "cpu", "threads": 1, "iterations": done + 3}
    compare(anqs.resume(out, **place), anqs.solve(hamiltonian, **{**SETTINGS, **place}))


def test_the_allocation_script_requeues_and_then_resumes_over_tls(stored, expected, tmp_path):
    commands = {
        "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
        "squeue": "((SLURM_RESTART_COUNT)) && echo NONE || echo $(($(date +%s) + 302))",
        "scontrol": 'echo "$@" >>"$JOBS/scontrol.log"',
    }
    job = {**os.environ, **standins.install_commands(tmp_path / "bin", commands)}
    job.update(SLURM_JOB_ID="7", SLURM_JOB_NUM_NODES="1", SLURM_GPUS_ON_NODE="0", SLURM_CPUS_PER_TASK="1")
    standins.write_certificate(tmp_path / "tls")
    out = tmp_path / "it's; $(a run)"
    command = ["bash", standins.ROOT / "cluster_configs/allocation.sbatch", out, stored, *OPTIONS]
    reasons = []
    for sitting in (
        {"SLURM_RESTART_COUNT": "0"},
        {"SLURM_RESTART_COUNT": "1", "ANQS_TLS": str(tmp_path / "tls")},
    ):
        done = subprocess.run(command, env=job | sitting, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr
        reasons.append(json.loads(done.stdout)["stop_reason"])
    assert reasons == ["time_limit", "iterations"]
    assert (tmp_path / "bin/scontrol.log").read_text() == "requeue 7\n"
    compare(anqs.load_result(out), expected)
