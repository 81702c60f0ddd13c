"""Whole runs on real worker processes, disturbed, against the undisturbed run in this process."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.cluster.runtime.dask_pool import DaskPool
from anqs_dist.cluster.runtime.timeouts import Timeouts
from anqs_dist.errors import RunError
from anqs_dist.methods import replay
from anqs_dist.storage.hamiltonian import write_hamiltonian
from tests.cluster import standins
from tests.cluster.workers import arm_worker, fail_regularly, stick_in_collective

SETTINGS = {"samples": 60, "iterations": 12, "dtype": "float64", "width": 16}
REFINED = {"determinants": 100, "pt2": True}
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


@pytest.fixture(scope="module")
def refined(hamiltonian):
    return anqs.solve(hamiltonian, device="cpu", threads=1, **SETTINGS, **REFINED)


@pytest.fixture(scope="module")
def sampled(hamiltonian):
    return anqs.solve(hamiltonian, device="cpu", threads=1, method="vmc", **SETTINGS)


def compare(result, expected):
    np.testing.assert_allclose(result.history["energy"], expected.history["energy"], rtol=0, atol=1e-9)
    assert result.energy == pytest.approx(expected.energy, abs=1e-9)


def after_iterations(actions):
    def callback(progress):
        if progress.stage == "training" and progress.done in actions:
            actions[progress.done]()

    return callback


@pytest.fixture(scope="module")
def cluster():
    with open_cluster(workers=2, device="cpu", threads=1) as cluster:
        cluster.client.wait_for_workers(2)
        yield replace(cluster, worker_wait=0.5)


@pytest.fixture
def pools(monkeypatch):
    """The runs' pools, which find a fault within seconds."""

    def start_quick(pool, *arguments, **options):
        quick = Timeouts(tick=0.1, silence=3, least_deadline=2, cooling=0)
        start(pool, *arguments, **options | {"timeouts": quick})
        made.append(pool)

    start, made = DaskPool.__init__, []
    monkeypatch.setattr(DaskPool, "__init__", start_quick)
    return made


def arm(cluster, function, *fault):
    """Return the process id of the worker that will fail."""
    return cluster.client.run(
        arm_worker, function, *fault, workers=[min(cluster.client.nthreads())]
    ).popitem()[1]


@pytest.mark.parametrize(
    "function",
    [
        *("_take_steps_alone", "draw", "plan_routes", "expect", "_weigh_batch", "reduce", "descend"),
        *("diagonalise", "join_sample", "_choose_determinants", "correct_energy", "extrapolate_energies"),
    ],
)
def test_a_worker_lost_in_any_stage_changes_nothing(hamiltonian, refined, cluster, pools, caplog, function):
    arm(cluster, function, MemoryError())
    found = anqs.solve(hamiltonian, client=cluster, **SETTINGS, **REFINED)
    assert "ran out of memory" in caplog.text
    compare(found, refined)
    assert found.pt2_correction == pytest.approx(refined.pt2_correction, abs=1e-9)
    assert found.extrapolated_energy == pytest.approx(refined.extrapolated_energy, abs=1e-9)


@pytest.mark.parametrize("function", ["iterate", "reduce", "join", "sweep"])
def test_a_worker_lost_in_monte_carlo_changes_nothing(hamiltonian, sampled, cluster, pools, caplog, function):
    arm(cluster, function, MemoryError())
    seen = []
    found = anqs.solve(hamiltonian, client=cluster, method="vmc", callback=seen.append, **SETTINGS)
    assert "ran out of memory" in caplog.text
    assert [each.done for each in seen if each.stage == "training"] == list(range(1, 13))
    compare(found, sampled)


def test_frozen_killed_and_stuck_workers_change_nothing(hamiltonian, expected, cluster, pools, caplog):
    def await_both():
        standins.wait_until(lambda: pools[-1].has_newcomers())

    def wake():
        os.kill(pids[-1], signal.SIGCONT)
        await_both()

    def count():
        sizes.append(len(pools[-1].handles))  # The history would not tell: a replay writes it anew.

    pids, sizes = [], []
    actions = dict.fromkeys((1, 3, 5, 7, 9), count) | {
        2: lambda: pids.append(arm(cluster, "expect", signal.SIGSTOP)),
        4: wake,
        6: partial(arm, cluster, "reduce", signal.SIGKILL),
        8: await_both,
    }
    result = anqs.solve(hamiltonian, client=cluster, callback=after_iterations(actions), **SETTINGS)
    assert sizes == [2, 1, 2, 1, 2]
    assert "gave no sign of life" in caplog.text
    compare(result, expected)

    def get_stuck():
        pools[-1]._supervisor.longest.clear()  # The first iteration has loaded the kernels.
        arm(cluster, "expect", "sleep", 8)

    compare(
        anqs.solve(hamiltonian, client=cluster, callback=after_iterations({3: get_stuck}), **SETTINGS),
        expected,
    )
    assert "did not finish 'iterate'" in caplog.text


def test_a_worker_that_cannot_leave_a_collective_is_dropped(hamiltonian, expected, cluster, pools, caplog):
    stick = partial(cluster.client.run, stick_in_collective, 9, workers=[min(cluster.client.nthreads())])
    result = anqs.solve(hamiltonian, client=cluster, callback=after_iterations({3: stick}), **SETTINGS)
    assert "is stuck in a collective" in caplog.text
    compare(result, expected)


def test_losses_in_quick_succession_cannot_stall_a_replay(hamiltonian, expected, cluster, pools, monkeypatch):
    monkeypatch.setattr(replay, "_CHECKPOINT_BYTES", 0)
    cluster.client.run(fail_regularly, 4)
    try:
        compare(anqs.solve(hamiltonian, client=replace(cluster, worker_wait=30), **SETTINGS), expected)
    finally:
        cluster.client.run(fail_regularly, 0)


@pytest.mark.parametrize(("allowance", "iterations"), [(1000, 6), (0, 1)])
def test_a_stop_during_a_loss_still_ends_with_a_diagonalised_state(
    hamiltonian, expected, cluster, pools, monkeypatch, allowance, iterations
):
    def lose_and_stop():
        handle = pools[-1].handles[0]
        cluster.client.loop.add_callback(handle.drop, "was lost")
        standins.wait_until(lambda: handle.loss)
        os.kill(os.getpid(), signal.SIGTERM)

    monkeypatch.setattr(replay, "_CHECKPOINT_BYTES", 0)
    monkeypatch.setattr(replay, "_LAST_REPLAY_SECONDS", allowance)
    result = anqs.solve(
        hamiltonian, client=cluster, callback=after_iterations({6: lose_and_stop}), **SETTINGS
    )
    assert (result.stop_reason, result.iterations) == ("signal", iterations)
    np.testing.assert_allclose(result.history["energy"], expected.history["energy"][:iterations], atol=1e-9)
    assert result.subspace_energy < result.network_energy


def test_a_run_that_loses_every_worker_keeps_its_last_checkpoint(
    hamiltonian, expected, cluster, pools, tmp_path
):
    def remove_all():
        cluster.client.cluster.scale(0)
        standins.wait_until(lambda: not cluster.client.nthreads())

    place = {"client": cluster, "out": tmp_path / "run", "checkpoint_every": 4}
    with pytest.raises(RunError, match="no worker turned up"):
        anqs.solve(hamiltonian, callback=after_iterations({5: remove_all}), **place, **SETTINGS)
    assert anqs.load_result(tmp_path / "run").iterations in (4, 5)
    compare(anqs.resume(tmp_path / "run", device="cpu", threads=1), expected)


@pytest.mark.parametrize(("number", "workers"), [(signal.SIGHUP, ["--workers=1"]), (signal.SIGKILL, [])])
def test_a_run_whose_process_group_is_signalled_resumes(hamiltonian, stored, tmp_path, number, workers):
    out = tmp_path / "run"
    command = [sys.executable, "-m", "anqs_dist", "run", stored, *OPTIONS, "--iterations=100000", *workers]
    command += ["--device=cpu", "--threads=1", "--checkpoint-every=2", f"--out={out}", "--json"]
    terminal, stderr = pty.openpty()
    os.set_blocking(terminal, False)
    messages = bytearray()

    def has_checkpoint():
        with suppress(BlockingIOError):
            messages.extend(os.read(terminal, 2**16))
        return any(out.glob("checkpoints/training/0*")) or process.poll() is not None

    pipes = {"stdout": subprocess.PIPE, "stderr": stderr, "text": True}
    with subprocess.Popen(command, cwd=standins.ROOT, start_new_session=True, **pipes) as process:
        try:
            standins.wait_until(has_checkpoint)
            os.close(terminal)  # As when an ssh connection drops: every write to it now fails.
            os.killpg(process.pid, number)
            output, _ = process.communicate(timeout=120)
        finally:
            process.kill()
            os.close(stderr)
    done = anqs.load_result(out).iterations
    if number == signal.SIGHUP:
        assert process.returncode == 0, messages.decode()
        assert anqs.load_result(out).subspace_energy is not None  # So the worker outlived the signal.
        assert (json.loads(output)["stop_reason"], json.loads(output)["iterations"]) == ("signal", done)
    place = {"device": "cpu", "threads": 1, "iterations": done + 3}
    compare(anqs.resume(out, **place), anqs.solve(hamiltonian, **{**SETTINGS, **place}))


def test_the_allocation_script_requeues_and_then_resumes_over_tls(stored, expected, tmp_path):
    commands = {
        "srun": 'while [[ $1 == --* ]]; do shift; done; exec "$@"',
        "squeue": "[[ $2 == --jobs=7_2 ]] || exit 1\n"
        "((SLURM_RESTART_COUNT)) && echo NONE || echo $(($(date +%s) + 302))",
        "scontrol": 'echo "$@" >>"$JOBS/scontrol.log"',
    }
    job = {**os.environ, **standins.install_commands(tmp_path / "bin", commands)}
    job.update(SLURM_JOB_ID="7", SLURM_JOB_NUM_NODES="1", SLURM_GPUS_ON_NODE="0", SLURM_CPUS_PER_TASK="1")
    job.update(SLURM_ARRAY_JOB_ID="7", SLURM_ARRAY_TASK_ID="2")
    standins.write_certificate(tmp_path / "tls")
    out = tmp_path / "it's; $(a run) %a"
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
    assert (tmp_path / "bin/scontrol.log").read_text() == "requeue 7_2\n"
    compare(anqs.load_result(str(out).replace("%a", "2")), expected)
