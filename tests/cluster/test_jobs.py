import json
import shlex
import subprocess

import pytest

from anqs_dist.cluster.launch import render_job_script
from anqs_dist.errors import InputError
from tests.cluster.standins import ROOT, install_commands

ODD = "a b'c\"d; echo $(echo e) `echo f` $HOME * #g\\h"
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
    install_commands(tmp_path / ODD, {"python": 'printf "%s\\n" "$@"'})
    tls = dict.fromkeys(("ca_file", "cert", "key"), ODD)
    names = dict.fromkeys(("job_name", "queue", "account", "local_directory", "interface"), ODD)
    script = render(tmp_path, kind=kind, python=str(tmp_path / ODD / "python"), tls=tls, **names)
    arguments = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True).stdout
    expected = {f"--interface={ODD}", f"--local-directory={tmp_path / ODD}", f"--tls-key={tmp_path / ODD}"}
    assert expected <= set(arguments.splitlines())
    words = [word for line in script.splitlines() if line[:2] in ("#S", "#P") for word in shlex.split(line)]
    assert sum(word.split("=", 1)[-1] == ODD for word in words) == 3
