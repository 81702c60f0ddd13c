"""Jobs that die or never start, under stand-ins for the batch system's commands."""

import json
import os
import signal

import pytest

import anqs_dist
from anqs_dist.cluster.launch import job_monitor
from anqs_dist.cluster.launch.config import JobQueue
from anqs_dist.cluster.launch.job_monitor import JobMonitor
from anqs_dist.cluster.launch.opening import open_cluster
from anqs_dist.errors import RunError
from anqs_dist.stopping import StopRequest
from tests.cli.conftest import anqs  # noqa: F401
from tests.cluster.standins import BATCH_COMMANDS, use_commands
from tests.molecules import LIH, load

JOB = {"cores": 1, "walltime": "00:10:00"}
QUEUED = BATCH_COMMANDS | {
    "sbatch": "echo 7",
    "squeue": "echo 7 PENDING",
    "scancel": 'echo "$1" >"$JOBS/cancelled"',
}
QSTAT = "echo 'Job Id: 1.pbs\n    job_state = {}\n\nJob Id: 2.pbs\n    job_state = R'"


def write_file(directory, **settings):
    (directory / "cluster.yaml").write_text(json.dumps({"kind": "slurm", **JOB, **settings}))
    return directory / "cluster.yaml"


@pytest.mark.parametrize(
    ("kind", "replies", "left"),
    [
        ("slurm", ["echo '1 FAILED\n2 PENDING'"], 1),
        ("slurm", ["echo '1 RUNNING\n2 RUNNING'", "echo 2 RUNNING"], 1),
        ("slurm", ["echo '1 REQUEUED\n2 COMPLETING'", "echo 'Socket timed out' >&2; exit 1"], 2),
        ("slurm", ["echo 'Invalid job id specified' >&2; exit 1"], 2),
        ("pbs", [QSTAT.format("C")], 1),
        ("pbs", ["echo 'qstat: 1.pbs Job has finished, use -x or -H' >&2; exit 35"], 1),
        ("pbs", [QSTAT.format("Q"), "echo 'qstat: Unknown Job Id 1.pbs' >&2; exit 153"], 1),
        ("pbs", [QSTAT.format("Q"), "echo 'cannot connect to server' >&2; exit 1"], 2),
    ],
)
def test_a_job_has_ended_only_on_evidence(tmp_path, monkeypatch, caplog, kind, replies, left):
    for name in ("anqs-worker-1.log", "1.pbs.OU"):
        (tmp_path / name).write_bytes(b"first\n" + b"noise \xff\n" * 5000 + b"the cause\n")
    monitor = JobMonitor(JobQueue(kind=kind, jobs=2, log_directory=str(tmp_path), **JOB), ["1", "2"])
    for reply in replies:
        use_commands(monkeypatch, tmp_path / "bin", {"squeue": reply, "qstat": reply, "scontrol": "exit 1"})
        monitor.poll()
    assert monitor.count_workers() == left
    assert ("the cause" in caplog.text) == (left == 1) and "first" not in caplog.text
    with pytest.raises(RunError, match=f"3 workers are needed, but the jobs that are left start only {left}"):
        monitor.require_workers(3)


@pytest.mark.parametrize("min_workers", [0, 1])
def test_a_job_that_dies_at_once_ends_the_wait_with_its_log(tmp_path, monkeypatch, min_workers):
    use_commands(monkeypatch, tmp_path / "bin", BATCH_COMMANDS)
    monkeypatch.setattr(job_monitor, "_POLL_SECONDS", 0.1)
    file = write_file(tmp_path, local_directory="$ANQS_ABSENT/dask", min_workers=min_workers, worker_wait=100)
    with (
        pytest.raises(RunError, match=r"(?s)every worker job has ended.*FAILED.*ANQS_ABSENT: is not set on"),
        open_cluster(cluster=file) as cluster,
    ):
        anqs_dist.solve(load(LIH), client=cluster)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_signal_in_the_wait_for_workers_cancels_the_jobs(tmp_path, monkeypatch, number):
    # The second signal arrives while the job is being cancelled.
    again = f"kill -{number:d} {os.getpid()}; {QUEUED['scancel']}"
    use_commands(monkeypatch, tmp_path / "bin", QUEUED | {"scancel": again})
    before = signal.signal(number, signal.SIG_DFL)
    file = write_file(tmp_path, min_workers=1)
    with (
        pytest.raises(SystemExit) as caught,
        open_cluster(cluster=file, should_stop=lambda: signal.raise_signal(number)),
    ):
        pass
    assert signal.signal(number, before) == signal.SIG_DFL
    assert (caught.value.code, (tmp_path / "bin/cancelled").read_text()) == (128 + number, "7\n")


def test_the_time_limit_holds_in_the_wait_for_workers(anqs, tmp_path, monkeypatch):  # noqa: F811
    use_commands(monkeypatch, tmp_path / "bin", QUEUED)
    file = write_file(tmp_path, min_workers=1, worker_wait=100)
    outcome = anqs("run", LIH, f"--cluster={file}", "--time-limit=0.1", "--out=run", "--json")
    assert (outcome.status, json.loads(outcome.out)["stop_reason"]) == (0, "time_limit")
    assert (tmp_path / "bin/cancelled").read_text() == "7\n"


@pytest.mark.parametrize(
    ("number", "handler", "reason"),
    [
        (signal.SIGINT, signal.default_int_handler, "signal"),
        (signal.SIGHUP, signal.SIG_DFL, "signal"),
        (signal.SIGHUP, signal.SIG_IGN, None),
    ],
)
def test_a_signal_stops_a_run_except_under_nohup(number, handler, reason):
    stop, before = StopRequest(), signal.signal(number, handler)
    with stop.catch_signals():
        signal.raise_signal(number)
    assert (stop.reason, signal.signal(number, before)) == (reason, handler)
