from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.cluster.launch.config_file import read_cluster_file
from anqs_dist.errors import InputError
from tests.cluster.standins import ROOT

SLURM = "kind: slurm\ncores: 4\nmemory: 8GB\nwalltime: 12:00:00\n"


def read(directory, text, encoding="utf-8"):
    (directory / "cluster.yaml").write_bytes(text.encode(encoding))
    return read_cluster_file(directory / "cluster.yaml")


def test_the_ready_files_cover_every_kind():
    kinds = [read_cluster_file(path).kind for path in (ROOT / "cluster_configs").glob("*.yaml")]
    assert sorted(kinds) == ["existing", "local", "local-cuda", "pbs", "slurm"]


def test_values_are_read_as_written(tmp_path):
    config = read(
        tmp_path, SLURM + "account: 0123\nqueue: no\njobs: 010\nlog_directory: logs\ndashboard: :8787\nhost:"
    )
    assert (config.walltime, config.account, config.queue, config.jobs) == ("12:00:00", "0123", "no", 10)
    assert (config.memory, config.host) == (8 * 10**9, None)
    assert (config.log_directory, config.dashboard) == (str(tmp_path / "logs"), "127.0.0.1:8787")
    assert read(tmp_path, SLURM.replace("12:", "2-01:")).walltime == "49:00:00"


def test_paths_for_this_machine_are_expanded_here(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "/home/$me")
    monkeypatch.setenv("SCRATCH", "/scratch")
    paths = {
        "~": "/home/$me",
        "~/a": "/home/$me/a",
        "${SCRATCH}2/$$b": "/scratch2/$b",
        "a~": f"{tmp_path}/a~",
    }
    for written, meant in paths.items():
        assert (
            read(tmp_path, f"kind: local\nworkers: 1\nlocal_directory: '{written}'").local_directory == meant
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_way_of_saving_makes_no_difference(tmp_path, encoding):
    text = SLURM + "job_name: Größe\n"
    saved = "---\r\n" + text.replace(": ", ":\t").replace("\n", " \t\r\n").replace("slurm", "Slurm")
    assert read(tmp_path, saved, encoding) == read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a cluster file"),
        ("kind: lsf", "kind must be one of"),
        ("kind: local\nworkers: 2\nworkers: 3", "line 3: 'workers' is given twice"),
        ("kind: local\nworker: 2", "did you mean 'workers'"),
        ("kind: local\nworkers: 0", "workers should be greater"),
        ("kind: local\nworkers: true", "workers should be a valid integer"),
        ("kind: local\nworkers: 2\nworker_wait: nan", "finite"),
        ("kind: local\nworkers: [2", "not valid YAML"),
        ("kind: local\nworkers: !!python/object/apply:os.getpid []", "tag .* is not allowed"),
        ("kind: local\nworkers: &loop [*loop]", "plain value"),
        ("kind: local-cuda\nucx: {nvlink: true}", "need 'protocol: ucx'"),
        ("kind: existing", "either address or scheduler_file"),
        ("kind: existing\naddress: tls://127.0.0.1:1\ntls: {cert: a}", r"tls\.key is required"),
        (SLURM.replace("12:00:00", "12:00"), "HOURS:MM:SS"),
        (SLURM.replace("8GB", "8"), "give a unit"),
        (SLURM + 'queue: "a\\necho b"', "one line"),
        (SLURM + "queue: \u201cgpu\u201d", "typographic quotes"),
        (SLURM + "gpus: 2\nprocesses: 2", "leave out processes"),
        (SLURM + "min_workers: 2", "more than the jobs start"),
        (SLURM + "log_directory: $ANQS_ABSENT/logs", r"log_directory uses \$ANQS_ABSENT, which is not set"),
        (SLURM + "python: ${VENV:-$(a command)}/python", "no other form"),
        (SLURM + "local_directory: ~anqs-absent/dask", "no such user"),
    ],
)
def test_faults_are_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(
        ["kind", "jobs", "tls", "ucx", "directives", "log_directory", "python", "dashboard", "?"]
    ),
    value=st.text(" \n\t:-[]{}&*!|>'\"#%~$/,.0a\x07é", max_size=12),
)
def test_any_text_is_read_or_refused_cleanly(tmp_path_factory, name, value):
    with suppress(InputError):
        assert read(tmp_path_factory.getbasetemp(), f"{SLURM}{name}: {value}").cores == 4
