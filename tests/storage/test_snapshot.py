import json
import shutil

import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from anqs_dist.errors import InputError, RunError
from anqs_dist.storage.snapshot import DamagedError, Snapshot, check_new_path, read_snapshot, write_snapshot

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=6,
)
ARRAYS = npst.arrays(
    st.sampled_from(["?", "u1", "u8", "i8", "f4", "f8", "c8", "c16"]),
    npst.array_shapes(min_dims=0, min_side=0, max_side=4),
)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(array=ARRAYS, value=JSON)
def test_any_snapshot_comes_back_bit_for_bit(tmp_path_factory, array, value):
    path = tmp_path_factory.mktemp("snapshot") / "it's a [name] #1?"
    write_snapshot(path, Snapshot({"layer.0": array.T}, {"value": value}))
    back = read_snapshot(path)
    assert back.values == {"value": value}
    stored = back.arrays["layer.0"]
    assert (stored.dtype, stored.shape, stored.tobytes()) == (array.dtype, array.T.shape, array.T.tobytes())
    assert stored.flags.writeable and stored.flags.c_contiguous


def test_plain_zarr_reads_a_large_array_and_a_lost_chunk_is_noticed(tmp_path):
    array = np.zeros((3, 1_000_000))
    array[0] = np.arange(1_000_000)
    write_snapshot(tmp_path / "s", Snapshot({"eri": array}, {"count": np.int64(3), "pair": (1, 2)}))
    group = zarr.open_group(tmp_path / "s", mode="r")
    np.testing.assert_array_equal(group["eri"][...], array)
    assert group.attrs["values"] == {"count": 3, "pair": [1, 2]}
    (tmp_path / "s/eri/c.1.0").unlink()
    with pytest.raises(DamagedError, match="chunk is missing"):
        read_snapshot(tmp_path / "s")


@pytest.mark.parametrize("damage", ["remove", "empty", "truncate", "flip"])
def test_damage_to_any_file_is_detected(tmp_path, damage):
    arrays = {"weights": np.arange(64.0), "zeros": np.zeros(4), "step": np.array(3)}
    write_snapshot(tmp_path / "good", Snapshot(arrays, {"energy": -1.5}))
    files = [file.relative_to(tmp_path / "good") for file in (tmp_path / "good").rglob("*") if file.is_file()]
    assert len(files) == 7
    for number, name in enumerate(files):
        copy = shutil.copytree(tmp_path / "good", tmp_path / str(number))
        content = (copy / name).read_bytes()
        (copy / name).unlink()
        damaged = {"empty": b"", "truncate": content[:-3], "flip": bytes([content[0] ^ 1]) + content[1:]}
        if damage in damaged:
            (copy / name).write_bytes(damaged[damage])
        with pytest.raises(DamagedError, match="is damaged"):
            read_snapshot(copy)


def test_a_changed_value_is_detected(tmp_path):
    write_snapshot(tmp_path / "s", Snapshot({}, {"energy": -1.5}))
    metadata = json.loads((tmp_path / "s/zarr.json").read_text())
    metadata["attributes"]["values"]["energy"] = -2.5
    (tmp_path / "s/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises(DamagedError, match="checksum"):
        read_snapshot(tmp_path / "s")


@pytest.mark.parametrize(
    ("snapshot", "error"),
    [
        (Snapshot({}, {"history": [1.0, float("nan")]}), RunError),
        (Snapshot({}, {"energy": np.float32("inf")}), RunError),
        (Snapshot({"../out": np.ones(1)}, {}), ValueError),
        (Snapshot({"objects": np.array([None])}, {}), TypeError),
    ],
)
def test_a_refused_snapshot_leaves_nothing(tmp_path, snapshot, error):
    with pytest.raises(error):
        write_snapshot(tmp_path / "s", snapshot)
    assert not list(tmp_path.iterdir())


def test_check_new_path(tmp_path):
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to(tmp_path / "nowhere")
    check_new_path(tmp_path / "new/deep/run.zarr")
    for name, cause in [
        ("file", "exists"),
        ("link", "exists"),
        (".", "exists"),
        ("file/run", "cannot write"),
    ]:
        with pytest.raises(InputError, match=cause):
            check_new_path(tmp_path / name)
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["file", "link"]
