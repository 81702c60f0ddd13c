import logging
import os
import signal
import threading

import dask
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

from anqs_dist.stopping import StopRequest
from anqs_dist.studies import jobs
from anqs_dist.studies.curve import run_curve
from tests.cluster.standins import wait_until
from tests.studies.helpers import LIH, read_column, write_study

pytestmark = pytest.mark.usefixtures("blank_plots")


@pytest.fixture(scope="module")
def client():
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


class Saboteur(WorkerPlugin):
    """Kills a worker that begins a run with seed 13, and the first that begins one with seed 1."""

    def __init__(self, marker):
        self.marker = marker

    def setup(self, worker):
        run = jobs.Runner.run

        def sabotage(runner, job):
            seed = job.settings and job.settings.seed
            if seed == 13 or (seed == 1 and not self.marker.exists()):
                self.marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return run(runner, job)

        jobs.Runner.run = sabotage


def list_threads():
    return [thread.name for thread in threading.enumerate()]


@pytest.mark.parametrize("mode", ["side_by_side", "sharded"])
def test_workers_give_the_energies_of_one_process(tmp_path, client, mode):
    study = write_study(tmp_path, f"mode = '{mode}'\nwarm_start = true" + LIH)
    alone = run_curve(study, out=tmp_path / "alone.zarr", device="cpu", threads=1)
    spread = run_curve(study, out=tmp_path / "spread.zarr", client=client, device="cpu")
    assert read_column(spread, "network_energy") == pytest.approx(
        read_column(alone, "network_energy"), abs=1e-8
    )


def test_stopping_ends_the_jobs_on_the_workers(tmp_path, client, monkeypatch):
    def count_jobs():
        return sum(names.count("anqs-job") for names in client.run(list_threads).values())

    stop = StopRequest()
    monkeypatch.setattr("anqs_dist.studies.curve.StopRequest", lambda _: stop)

    def stop_in_training():
        wait_until(lambda: len(list(tmp_path.glob("out.zarr/references/[!.]*/"))) == 2 and count_jobs() == 2)
        stop.reason = "signal"

    threading.Thread(target=stop_in_training, daemon=True).start()
    study = write_study(tmp_path, LIH)
    result = run_curve(
        study, out=tmp_path / "out.zarr", client=client, device="cpu", iterations=10**6, time_limit=120
    )
    assert (result.stop_reason, result.count("missing")) == ("signal", 2)
    wait_until(lambda: count_jobs() == 0)


def test_a_lost_point_is_redone_and_a_deadly_one_fails_alone(tmp_path, client, monkeypatch):
    monkeypatch.setattr("anqs_dist.studies.side_by_side._MAX_LOSSES", 2)  # Each new worker costs seconds.
    client.register_plugin(Saboteur(tmp_path / "killed"))
    study = write_study(tmp_path, "seeds = [1, 13]" + LIH)
    result = run_curve(study, out=tmp_path / "out.zarr", client=client, device="cpu", points=2)
    assert read_column(result, "status") == ["done", "failed"]
    assert "lost its worker 2 times" in result.rows[1]["notes"]
