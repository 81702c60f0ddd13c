import csv

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.cli.report import print_curve

STUDY = """
geometry = "C 0 0 0; C 0 0 {r}"
[scan]
r = [1.4, 1.55, 1.7, 1.85]
[settings]
frozen_core = true
irrep = "Ag"
references = "none"
method = "sci"
roots = 3
"""


def test_a_sigma_state_is_followed_through_its_crossing_with_a_delta_state(tmp_path, capsys):
    (study := tmp_path / "c2.toml").write_text(STUDY)
    curve = anqs.run_curve(study, out=tmp_path / "c2.zarr", threads=1)
    (series,) = curve.series
    # The other half of the Delta state is the lowest of B1g.
    partner = anqs.run_curve(study, out=tmp_path / "b1g.zarr", threads=1, irrep="B1g", roots=1)
    (delta,) = (
        state
        for state, roots in series.states.items()
        if len(roots) == 4
        and np.allclose(
            [root["energy"] for root in roots.values()],
            [row["energy"] for row in partner.rows],
            atol=1e-6,
            rtol=0,
        )
    )
    assert [curve.rows[0]["root_0_state"], curve.rows[-1]["root_0_state"]] == [0, delta] != [0, 0]
    crossing = next(each for each in series.crossings if each.states == (0, delta))
    assert 1.55 < crossing.position < 1.85

    with curve.files[0].open() as file:
        last = list(csv.DictReader(file))[-1]
    assert float(last["root_2_energy"]) == pytest.approx(curve.rows[-1]["root_2_energy"])
    assert "root_0_energy" not in partner.rows[0] and curve.files[1].stat().st_size > 10_000
    print_curve(curve)
    assert f"States 0 and {delta} cross near r = " in capsys.readouterr().out
