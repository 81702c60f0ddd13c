import json
import os
import shlex
import subprocess

import pytest

from anqs_dist.cluster.launch.opening import render_job_script
from anqs_dist.errors import InputError
from tests.cluster.standins import ROOT, install_commands

ODD = "a b'c\"d; echo $(echo e) `echo f` $$HOME * #g\\h"
JOB = {"cores": 4, "memory": "2GiB", "walltime": "01:00:00"}


def render(directory, **settings):
    (directory / "cluster.yaml").write_text(json.dumps({**JOB, **settings}))
    return render_job_script(directory / "cluster.yaml")


def test_the_ready_files_ask_for_gpus():
    slurm, pbs = (render_job_script(ROOT / f"cluster_configs/{kind}.yaml") for kind in ("slurm", "pbs"))
    assert "#SBATCH --gres=gpu:4\n" in slurm and "#SBATCH --time=12:00:00\n" in slurm
    assert "#PBS -l select=1:ncpus=16:mem=122071mb:ngpus=4\n" in pbs
    for script in (slurm, pbs):
        assert {"dask_cuda.cli", "--interface=ib0", "--nthreads=1"} <= set(script.split())
    with pytest.raises(InputError, match="only kinds slurm and pbs"):
        render_job_script(ROOT / "cluster_configs/local.yaml")


def test_ucx_options_reach_the_worker(tmp_path):
    ucx = {"infiniband": True, "tcp_over_ucx": False}
    script = render(
        tmp_path, kind="slurm", gpus=2, protocol="ucx", ucx=ucx, interface="ib0", worker_interface="ib1"
    )
    expected = {"--protocol=ucx", "--enable-infiniband", "--disable-tcp-over-ucx", "--interface=ib1"}
    assert expected <= set(script.split()) and "nvlink" not in script


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
def test_names_and_paths_stay_text(tmp_path, kind):
    path = tmp_path / ODD.replace("$$", "$")
    install_commands(path, {"python": 'printf "%s\\n" "$@"'})
    tls = dict.fromkeys(("ca_file", "cert", "key"), ODD)
    names = dict.fromkeys(("job_name", "queue", "account", "local_directory", "interface"), ODD)
    script = render(tmp_path, kind=kind, python=str(tmp_path / ODD / "python"), tls=tls, **names)
    arguments = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout
    expected = {f"--interface={ODD}", f"--local-directory={path}", f"--tls-key={path}"}
    assert expected <= set(arguments.splitlines())
    words = [word for line in script.splitlines() if line[:2] in ("#S", "#P") for word in shlex.split(line)]
    assert sum(word.split("=", 1)[-1] == ODD for word in words) == 3


def test_paths_for_the_node_are_expanded_there(tmp_path, monkeypatch):
    install_commands(tmp_path / ODD, {"python": 'ulimit -Sn; printf "%s\\n" "$@"'})
    monkeypatch.setenv("SCRATCH", "/login")
    paths = {
        "python": "~/python",
        "local_directory": "$SCRATCH/a b/${USER}_1",
        "log_directory": "$SCRATCH/logs",
    }
    script = render(tmp_path, kind="slurm", **paths)
    assert "#SBATCH --output=/login/logs/anqs-worker-%j.log\n" in script
    node = {"PATH": os.environ["PATH"], "HOME": str(tmp_path / ODD), "USER": "me"}
    command = ["bash", "-c", f"ulimit -Sn 100; ulimit -Hn 200\n{script}"]
    lines = subprocess.check_output(command, env=node | {"SCRATCH": f"/{ODD}"}, text=True).splitlines()
    assert (lines[0], lines[-1]) == ("200", f"--local-directory=/{ODD}/a b/me_1")
    unset = subprocess.run(command, env=node, capture_output=True, text=True)
    assert unset.returncode and "SCRATCH: is not set on this node, but local_directory" in unset.stderr


@pytest.mark.parametrize(
    ("kind", "settings", "absent", "present"),
    [
        ("slurm", {"memory": None}, "--mem=", "--gres=gpu:2"),
        ("slurm", {"directives": ["--mem-per-cpu=2G"]}, "--mem=", "--cpus-per-task=4"),
        ("slurm", {"directives": ["--exclusive --mem-per-gpu 2G"]}, "--mem=", "--gres=gpu:2"),
        ("slurm", {"directives": ["--mem-bind=local", "--gpus-per-node=a100:2"]}, "--gres", "--mem=2048M"),
        ("slurm", {"directives": ["-G 2", "--gpu-bind=none"]}, "--gres", "--mem="),
        ("slurm", {"directives": ["--gres=gpu:a100:2"]}, "gpu:2", "--mem="),
        ("slurm", {"directives": ["--gres=scratch:10"]}, "--gres=gpu", "--gpus-per-node=2"),
        ("slurm", {"directives": ["--cpus-per-gpu=2"]}, "--cpus-per-task", "--gres=gpu:2"),
        ("pbs", {"memory": None, "directives": ["-l place=excl"]}, "mem=", "select=1:ncpus=4:ngpus=2"),
        ("pbs", {"directives": ["-l nodes=1:ppn=4"]}, "select=", "walltime="),
    ],
)
def test_requests_give_way_to_the_users_directives(tmp_path, kind, settings, absent, present):
    script = render(tmp_path, kind=kind, gpus=2, **settings)
    assert absent not in script and present in script
