import pytest

from anqs_dist import load_hamiltonian, solve
from anqs_dist.errors import InputError
from anqs_dist.studies.curve import run_curve
from anqs_dist.studies.plot import plot_store
from anqs_dist.studies.plot_curve import draw_curve
from tests.studies.helpers import H2, write_study


def test_a_run_is_drawn_into_new_files_only(tmp_path):
    store = tmp_path / "run.zarr"
    solve(load_hamiltonian("H 0 0 0; H 0 0 0.74"), iterations=3, pt2=True, out=store, device="cpu", threads=1)
    for name, signature in (("a.svg", b"<?xml"), ("new/a.PDF", b"%PDF")):
        plot_store(store, tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(signature)
    for name, cause in (("a.svg", "never overwritten"), ("a.txt", "must end in")):
        with pytest.raises(InputError, match=cause):
            plot_store(store, tmp_path / name)


def test_a_sweep_shows_the_best_seed_against_the_setting(tmp_path):
    text = "title = '$^$'\nseeds = [0, 1]" + H2.replace(", 0.75, 1.5", "") + "[sweep]\nwidth = [4, 8]"
    result = run_curve(write_study(tmp_path, text), out=tmp_path / "out.zarr", device="cpu", threads=1)
    assert result.files[1].read_bytes().startswith(b"\x89PNG")
    errors = [1e3 * (row["network_energy"] - row["fci"]) for row in result.rows]
    network = draw_curve(result).axes[1].lines[0]
    assert list(network.get_xdata()) == [4, 8]
    assert list(network.get_ydata()) == pytest.approx([min(errors[:2]), min(errors[2:])])
