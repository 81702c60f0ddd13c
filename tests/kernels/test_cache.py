"""The caches of Numba and CuPy, on disks that are shared, full or damaged."""

import os
import resource
import shutil
import subprocess
import sys
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numba
import pytest
from numba.core.codegen import JITCPUCodegen

import anqs_dist
from anqs_dist.kernels.compile import cache
from anqs_dist.kernels.compile.cupy_cache import check_cupy_cache
from anqs_dist.kernels.compile.jit import compile_kernel

HEAD = "from anqs_dist.kernels.compile.jit import compile_kernel\n"
HELPER = (
    HEAD
    + "from anqs_dist.constants import SHIFT\n@compile_kernel\ndef get_factor():\n    return {} + SHIFT\n"
)
KERNEL = (
    HEAD
    + "from anqs_dist.helper import get_factor\n@compile_kernel\ndef scale(x):\n    return get_factor() * x\n"
)
PROGRAM = "from anqs_dist.kernel import scale; print(scale(10), len(scale.stats.cache_hits))"


def test_a_kernel_is_compiled_again_only_if_a_helper_or_a_constant_has_changed(tmp_path):
    package = tmp_path / "anqs_dist"
    shutil.copytree(Path(anqs_dist.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "kernel.py").write_text(KERNEL)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(factor, shift=0, message=""):
        (package / "constants.py").write_text(f"SHIFT = {shift}\nMESSAGE = {message!r}\n")
        (package / "helper.py").write_text(HELPER.format(factor))
        return subprocess.check_output([sys.executable, "-B", "-c", PROGRAM], cwd=tmp_path, env=environment)

    assert [run(2), run(3), run(2)] == [b"20 0\n", b"30 0\n", b"20 1\n"]
    assert [run(2, shift=5), run(2, message="edited")] == [b"70 0\n", b"20 1\n"]


def double(x):
    return 2 * x


def run(argument=10):
    """Return what a new process would get: the answer, and whether it came from the cache."""
    kernel = compile_kernel(double)
    return kernel(argument), bool(kernel.stats.cache_hits)


@pytest.fixture
def directory(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


@contextmanager
def fill_disk():
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def list_files(directory):
    return {path for path in directory.rglob("*") if path.is_file()}


def test_a_full_cache_is_done_without(directory):
    with fill_disk():
        outcome = run()
    assert (outcome, list_files(directory)) == ((20, False), set())


def test_a_cache_that_is_taken_away_is_done_without(directory):
    kernel = compile_kernel(double)
    (place,) = directory.iterdir()
    place.rmdir()
    place.write_text("a file in the directory's place")
    assert kernel(10) == 20


@pytest.mark.parametrize("damage", ["empty", "truncate", "flip"])
def test_a_damaged_file_is_compiled_again_and_replaced(directory, damage):
    run()
    (file,) = list_files(directory)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= damage == "flip"
    file.write_bytes({"empty": b"", "truncate": content[:-9], "flip": content}[damage])
    assert [run(), run()] == [(20, False), (20, True)]


def test_the_code_of_another_signature_is_not_loaded(directory):
    run(10)
    (for_integers,) = list_files(directory)
    run(0.25)
    (for_floats,) = list_files(directory) - {for_integers}
    shutil.copy(for_integers, for_floats)
    assert run(0.25) == (0.5, False)


@pytest.mark.parametrize(
    "other",
    [(JITCPUCodegen, "magic_tuple", lambda _: ("triple", "another CPU", "")), (numba, "__version__", "0.1")],
    ids=["cpu", "numba"],
)
def test_nodes_of_different_kinds_have_no_file_in_common(directory, other):
    run()
    (own,) = list_files(directory)
    written = own.stat()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(*other)
        assert [run(), run()] == [(20, False), (20, True)]
    assert (len(list_files(directory)), own.stat().st_ino) == (2, written.st_ino)
    assert run() == (20, True)


def test_only_the_last_three_versions_are_kept(directory, monkeypatch):
    for age, version in enumerate("abcd"):
        monkeypatch.setattr(cache, "hash_source", lambda _, version=version: version)
        run()
        os.utime(next(directory.glob(f"*/*-{version}")), (age, age))
    assert sorted(path.name[-1] for path in directory.glob("*/*")) == ["b", "c", "d"]


@pytest.mark.parametrize("is_full", [False, True])
def test_cupy_keeps_its_kernels_in_memory_only_if_its_disk_is_full(tmp_path, monkeypatch, is_full):
    pytest.importorskip("cupy")
    monkeypatch.setattr(os, "environ", {"CUPY_CACHE_DIR": str(tmp_path)})
    with fill_disk() if is_full else nullcontext():
        check_cupy_cache.__wrapped__()
    assert os.environ.get("CUPY_CACHE_IN_MEMORY") == ("1" if is_full else None)
    assert not list_files(tmp_path)


def test_a_store_is_written_although_cupy_cannot_make_its_directory(tmp_path):
    pytest.importorskip("cupy")
    (tmp_path / "file").touch()
    program = "import sys; from anqs_dist.storage.snapshot import *; write_snapshot(sys.argv[1], Snapshot())"
    environment = os.environ | {"CUPY_CACHE_DIR": str(tmp_path / "file/cache")}
    subprocess.run([sys.executable, "-c", program, tmp_path / "record"], env=environment, check=True)
    assert (tmp_path / "record/zarr.json").exists()
