"""Runs and Hamiltonians that db02ab1 stored open whole, and go on as they would have under it."""

from pathlib import Path

import numpy as np
import pytest

import anqs_dist
from anqs_dist.storage.store import Store
from tests.release.helpers import RELEASE, assert_kept, read_csv, read_files, read_json
from tests.release.record import FRESH, SEQUELS, hash_arrays, hash_state

RUNS = RELEASE["runs"]
# These are computed from the stored state on reading, so the order of a sum may move their last digits.
# The release's error bar on an extrapolation was too small where the line was flat.
DERIVED = ("ipr", "extrapolation_error")
# These are of first order in the error of an eigenvector, where an energy is of second order.
SENSITIVE = ("s_squared", "ipr")


@pytest.mark.parametrize("name", RUNS)
def test_show_gives_what_was_stored_and_changes_nothing(anqs, unpack, name):
    unpack(name)
    before = read_files(f"{name}.zarr")
    shown = read_json(anqs("show", f"{name}.zarr", "--json"))
    assert_kept(shown, RUNS[name]["show"], unpinned=DERIVED)
    history = anqs("show", f"{name}.zarr", "--history").out.splitlines()
    assert_kept(read_csv(history), read_csv(RUNS[name]["history"]))
    properties = read_json(anqs("show", f"{name}.zarr", "--properties", "--json"))
    assert_kept(properties, RUNS[name]["properties"], tolerance=1e-10)
    assert read_files(f"{name}.zarr") == before


@pytest.mark.parametrize("name", RUNS)
def test_load_result_gives_the_stored_state(unpack, name):
    unpack(name)
    result = anqs_dist.load_result(f"{name}.zarr")
    assert hash_state(result) == RUNS[name]["state"]
    assert_kept(result.to_dict(), RUNS[name]["show"], unpinned=DERIVED)


@pytest.mark.parametrize(("name", "sequel"), [(name, each) for name in SEQUELS for each in SEQUELS[name]])
def test_a_run_goes_on_to_the_energies_of_the_release(anqs, unpack, name, sequel):
    unpack(name)
    expected = RUNS[name]["sequels"][sequel]
    printed = read_json(anqs(*sequel.split(), f"{name}.zarr", "--json"))
    assert_kept(printed, expected["json"], tolerance=1e-6, unpinned=("seconds", *SENSITIVE, *DERIVED))
    assert_kept(printed, {key: expected["json"][key] for key in SENSITIVE}, tolerance=1e-4)
    assert_kept(printed["network_energy"], expected["json"]["network_energy"], tolerance=1e-8)

    result = anqs_dist.load_result(f"{name}.zarr")
    assert_kept(result.to_dict(), printed, tolerance=1e-12)
    assert_kept(result.history["energy"], expected["energies"], tolerance=1e-8)
    stored = read_csv(RUNS[name]["history"])
    for column in stored[0]:
        cells = [float(row[column] or "nan") for row in stored]
        np.testing.assert_array_equal(result.history[column][: len(stored)], cells, err_msg=column)


def test_a_stored_network_starts_a_new_run(unpack):
    unpack("stopped")
    earlier = anqs_dist.load_result("stopped.zarr")
    settings = {"samples": 20, "width": 4, "qudit_size": 4, "dtype": "float64", "iterations": 1}
    warm = anqs_dist.solve(earlier.hamiltonian, initial=earlier, **settings)
    cold = anqs_dist.solve(earlier.hamiltonian, **settings)
    assert (
        abs(warm.network_energy - earlier.network_energy) < (cold.network_energy - earlier.network_energy) / 2
    )


@pytest.mark.parametrize("name", ["stopped", "refined"])
def test_a_run_is_plotted(anqs, unpack, name):
    unpack(name)
    assert anqs("plot", f"{name}.zarr", "--out", "plot.svg").status == 0
    assert "<svg" in Path("plot.svg").read_text()


def test_densities_keep_their_names_and_give_the_energy(anqs, unpack):
    unpack("refined")
    table = anqs("show", "refined.zarr", "--properties", "--densities", "densities.npz").out
    assert f"{RUNS['refined']['show']['energy']:.8f}" in table
    with np.load("densities.npz") as file:
        assert_kept({name: array.shape for name, array in file.items()}, RELEASE["densities"])
        energy = (
            file["core_energy"] + np.vdot(file["h1"], file["dm1"]) + np.vdot(file["eri"], file["dm2"]) / 2
        )
    assert energy == pytest.approx(RUNS["refined"]["show"]["energy"], abs=1e-9)


@pytest.mark.parametrize("name", ["integrals", "stopped"])
def test_stored_integrals_are_read_exactly(unpack, name):
    unpack(name)
    integrals = anqs_dist.load_hamiltonian(f"{name}.zarr").integrals
    assert hash_arrays(h1=integrals.h1, eri=integrals.eri) == RELEASE["integrals"]


@pytest.mark.parametrize("name", ["run-integrals", "run-pauli"])
def test_a_stored_hamiltonian_is_solved(anqs, unpack, name):
    unpack(name.removeprefix("run-"))
    # The batch holds the whole sector, so `energy` is exact however a new network starts.
    printed = read_json(anqs(*FRESH[name].split(), "--json"))
    unpinned = ("seconds", "network_energy", "n_parameters", *SENSITIVE)
    assert_kept(printed, RELEASE["fresh"][name], tolerance=1e-8, unpinned=unpinned)


@pytest.mark.parametrize("resumed", [False, True])
def test_the_store_is_read_as_its_page_shows(unpack, resumed):
    unpack("stopped")
    if resumed:
        anqs_dist.resume("stopped.zarr")
    with Store.open("stopped.zarr", "run") as store:
        checkpoint = store.load_checkpoint("training")
        assert {"hamiltonian", "status", "subspace"} <= set(store.names())
    arrays = {"parameters", "history", "best.determinants", "best.coefficients", "best.parameters"}
    assert arrays <= set(checkpoint.arrays)
    assert any(name.startswith("optimizer.") for name in checkpoint.arrays)
    assert list(checkpoint.values)
