"""A copy of the package with two more files: a kernel, and a helper that it calls."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import anqs_dist

HEAD = "from anqs_dist.kernels.jit import compile_kernel\n"
HELPER = HEAD + "@compile_kernel\ndef get_factor():\n    return {}\n"
KERNEL = (
    HEAD
    + "from anqs_dist.helper import get_factor\n@compile_kernel\ndef scale(x):\n    return get_factor() * x\n"
)
PROGRAM = "from anqs_dist.kernel import scale; print(scale(10), len(scale.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "anqs_dist"
    shutil.copytree(Path(anqs_dist.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "helper.py").write_text(HELPER.format(2))
    (package / "kernel.py").write_text(KERNEL)
    return package


def run(package, program=PROGRAM):
    """Return the kernel's answer, and whether it came from the cache."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", program]
    output = subprocess.check_output(command, cwd=package.parent, env=environment, text=True)
    return tuple(map(int, output.split()))


def test_a_changed_helper_in_another_file_is_never_served_from_the_cache(package):
    assert [run(package), run(package)] == [(20, False), (20, True)]
    (package / "helper.py").write_text(HELPER.format(3))
    assert run(package) == (30, False)
    assert len(list(package.glob("__pycache__/kernels-*"))) == 1


def test_a_cache_that_cannot_grow_is_done_without(package):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
    assert run(package, limit + PROGRAM) == (20, False)
    assert not list(package.rglob("*.nbc"))
