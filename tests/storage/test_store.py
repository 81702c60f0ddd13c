import errno
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zarr

from anqs_dist.errors import InputError, RunError
from anqs_dist.storage.snapshot import DamagedError, Snapshot
from anqs_dist.storage.store import Store, read_kind


def make_snapshot(number, size=8):
    return Snapshot({"first": np.full(size, number), "second": np.full(size, -number)}, {"number": number})


def get_number(snapshot):
    number = snapshot.values["number"]
    assert (snapshot.arrays["first"] == number).all() and (snapshot.arrays["second"] == -number).all()
    return number


def list_checkpoints(store):
    return sorted(int(path.name) for path in (store.path / "checkpoints/training").iterdir() if path.is_dir())


def damage_checkpoint(store, number):
    (store.path / f"checkpoints/training/{number:08d}/first/c.0").write_bytes(b"")


@pytest.fixture
def store(tmp_path):
    with Store.create(tmp_path / "my run.zarr", "run", {"samples": 10}) as store:
        yield store


def test_records_and_header_are_read_by_us_and_by_plain_zarr(store):
    for number, name in enumerate(["best", "points/ab12", "points/00", "best"]):
        store.save(name, make_snapshot(number))
    store.save_checkpoint("training", 5, make_snapshot(5))
    reader = Store.open(store.path, "run")
    assert (read_kind(store.path), reader.settings) == ("run", {"samples": 10})
    assert reader.versions["zarr"] == zarr.__version__
    assert reader.names() == ["best", "points/00", "points/ab12"]
    assert reader.names("points/") == ["points/00", "points/ab12"]
    assert get_number(reader.load("best")) == 3
    assert reader.load("absent/too") is None and reader.load_checkpoint("refinement") is None
    with warnings.catch_warnings(action="error"):
        members = dict(zarr.open_group(store.path, mode="r").members(max_depth=None))
    assert members["checkpoints/training/00000005/first"][0] == 5
    assert members["points/ab12/second"][0] == -1
    with pytest.raises(ValueError, match="not open for writing"):
        reader.save("best", make_snapshot(0))


@pytest.mark.parametrize(
    "name", ["", "..", "a/../b", "/a", "a/b/c", "zarr.json", "checkpoints/x", "points", "best/x"]
)
def test_names_that_would_harm_the_store_are_refused(store, name):
    store.save("points/a", make_snapshot(1))
    store.save("best", make_snapshot(1))
    with pytest.raises(ValueError):
        store.save(name, make_snapshot(2))
    assert store.names() == ["best", "points/a"]


def test_what_cannot_be_opened_is_named(store, tmp_path):
    zarr.create_group(tmp_path / "foreign")
    (tmp_path / "file").write_text("text")
    for path, cause in [
        (tmp_path / "absent", "does not exist"),
        (tmp_path / "file", "not an anqs-dist store"),
        (tmp_path / "foreign", "not an anqs-dist store"),
        (store.path, "is a run store, but a curve store"),
    ]:
        with pytest.raises(InputError, match=cause):
            Store.open(path, "curve")
    with pytest.raises(InputError, match="already exists"):
        Store.create(store.path, "run", {})
    metadata = json.loads((store.path / "zarr.json").read_text())
    for change, cause in [({"settings": {}}, "checksum"), ({"format_version": 73}, "format version 73")]:
        metadata["attributes"].update(change)
        (store.path / "zarr.json").write_text(json.dumps(metadata))
        with pytest.raises(InputError, match=cause):
            Store.open(store.path, "run")


def test_a_store_whose_first_record_fails_does_not_appear(tmp_path):
    with pytest.raises(RunError):
        Store.create(tmp_path / "run", "run", {}, records={"first": Snapshot({}, {"energy": float("nan")})})
    assert not list(tmp_path.iterdir())


def test_the_last_two_good_checkpoints_are_kept(store, caplog):
    for number in (9, 10, 20, 20):
        store.save_checkpoint("training", number, make_snapshot(number))
    assert list_checkpoints(store) == [10, 20]
    store.close()
    damage_checkpoint(store, 20)
    with Store.open(store.path, "run", write=True) as store:
        assert get_number(store.load_checkpoint("training")) == 10
        assert "Falling back to checkpoint 10" in caplog.text
        store.save_checkpoint("training", 30, make_snapshot(30))
        assert list_checkpoints(store) == [10, 30]
        store.save_checkpoint("training", 15, make_snapshot(15))
        assert list_checkpoints(store) == [10, 15]
        damage_checkpoint(store, 10)
        damage_checkpoint(store, 15)
        with pytest.raises(DamagedError, match="every training checkpoint"):
            store.load_checkpoint("training")


@contextmanager
def limit_file_size(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def test_a_failed_write_leaves_the_last_good_state(store, monkeypatch):
    def fail(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    store.save_checkpoint("training", 1, make_snapshot(1))
    store.save("best", make_snapshot(1))
    with pytest.raises(RunError, match="not finite"):
        store.save_checkpoint("training", 2, Snapshot({}, {"energy": float("nan")}))
    with limit_file_size(2**22), pytest.raises(RunError, match="cannot write"):
        store.save_checkpoint("training", 2, make_snapshot(2, size=2**20))
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(RunError, match="No space left"):
        store.save("best", make_snapshot(2))
    assert get_number(store.load_checkpoint("training")) == get_number(store.load("best")) == 1
    assert not list(store.path.rglob(".*"))


def test_a_kill_before_any_rename_leaves_the_old_or_the_new_state(store, tmp_path, monkeypatch):
    for number in (1, 2):
        store.save_checkpoint("training", number, make_snapshot(number))
    store.save("points/a", make_snapshot(2))
    rename, images = Path.rename, []

    def copy_then_rename(source, target):
        if source.is_dir():
            images.append(shutil.copytree(store.path, tmp_path / str(len(images))))
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", copy_then_rename)
        store.save("points/a", make_snapshot(3))
        store.save_checkpoint("training", 2, make_snapshot(3))
        store.save_checkpoint("training", 3, make_snapshot(3))
    assert len(images) == 8
    for image in images:
        seen = []
        for write in (False, True):
            with Store.open(image, "run", write=write) as survivor:
                assert survivor.names() == ["points/a"]
                seen.append(
                    [get_number(survivor.load("points/a")), get_number(survivor.load_checkpoint("training"))]
                )
        assert seen[0] == seen[1] and set(seen[0]) <= {2, 3}
        assert not list(image.rglob(".*"))


def test_a_reader_sees_whole_states_while_a_run_writes(store, caplog):
    def write(numbers):
        for number in numbers:
            store.save("best", make_snapshot(number))
            store.save_checkpoint("training", number, make_snapshot(number))

    write([0])
    writer = threading.Thread(target=write, args=(range(1, 25),))
    writer.start()
    reader, seen = Store.open(store.path, "run"), []
    while writer.is_alive():
        seen.append((get_number(reader.load_checkpoint("training")), get_number(reader.load("best"))))
    assert seen == sorted(seen) and len(set(seen)) > 1
    assert not [record for record in caplog.records if record.name.startswith("anqs_dist")]


HOLD_AND_FORK = """
import os, sys
from anqs_dist.storage.store import Store
store = Store.open(sys.argv[1], "run", write=True)
if os.fork() == 0:
    print(flush=True)
sys.stdin.read()
"""


def test_the_lock_admits_one_writer_and_dies_with_it_though_its_child_lives(store):
    with pytest.raises(InputError, match="another run is writing"):
        Store.open(store.path, "run", write=True)
    store.close()
    command = [sys.executable, "-c", HOLD_AND_FORK, store.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(InputError, match="another run is writing"):
            Store.open(store.path, "run", write=True)
        holder.send_signal(signal.SIGKILL)
        holder.wait()
        Store.open(store.path, "run", write=True).close()
