import numpy as np
import pytest
import xarray as xr

import anqs_dist
from anqs_dist.storage.snapshot import Snapshot, read_snapshot, write_snapshot
from tests.molecules import LIH, load


def assert_same_arrays(dataset, snapshot):
    assert set(dataset.variables) == snapshot.arrays.keys()
    for name, array in snapshot.arrays.items():
        np.testing.assert_array_equal(dataset[name].values, array, strict=True)


def test_xarray_opens_every_record_of_a_run(tmp_path):
    path = tmp_path / "run.zarr"
    result = anqs_dist.solve(load(LIH), iterations=2, out=path)
    tree = xr.open_datatree(path, engine="zarr", consolidated=False)
    for leaf in tree.leaves:
        assert_same_arrays(leaf.dataset, read_snapshot(path / leaf.path.lstrip("/")))
    assert tree["hamiltonian"].eri.sizes == dict.fromkeys("pqrs", 6)
    assert tree["subspace"].sizes == {"term": len(result.coefficients), "word": 1}
    assert tree["checkpoints/training/00000002"].sizes["iteration"] == 2


@pytest.mark.parametrize(
    "arrays",
    [
        {"step": np.array(3), "empty": np.zeros((0, 2)), "square": np.eye(2, dtype=bool)},
        {"determinants": np.full((3, 1), 2**64 - 1, np.uint64), "coefficients": np.array([1j, 0])},
        {"coefficients": np.eye(2)},
    ],
    ids=["any shape", "other lengths", "other axes"],
)
def test_xarray_opens_arrays_that_the_usual_names_do_not_fit(tmp_path, arrays):
    write_snapshot(tmp_path / "record", Snapshot(arrays))
    assert_same_arrays(xr.open_zarr(tmp_path / "record", consolidated=False, chunks=None), Snapshot(arrays))
