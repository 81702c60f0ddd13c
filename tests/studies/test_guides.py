"""Curves that freeze orbitals follow one Hartree-Fock solution and one active space."""

import pytest
from pyscf import gto, mcscf

import anqs_dist as anqs
from tests.studies.helpers import read_column, write_study

pytestmark = pytest.mark.usefixtures("blank_plots")

NITROGEN = """
geometry = "N 0 0 0; N 0 0 {r}"
mode = "side_by_side"
[scan]
r = [3.0, 1.1, 2.4]
[settings]
basis = "6-31g"
active_space = [6, 6]
iterations = 2
references = []
"""


def compute_casci(distance):
    """Hold the electrons of each irrep to those of the bonded molecule."""
    mole = gto.M(atom=f"N 0 0 0; N 0 0 {distance}", basis="6-31g", symmetry="D2h", verbose=0)
    casci = mcscf.CASCI(
        mole.RHF().run(irrep_nelec={"Ag": 6, "B1u": 4, "B2u": 2, "B3u": 2}, conv_tol=1e-11), 6, 6
    )
    active = dict.fromkeys(("Ag", "B1u", "B2u", "B3u", "B2g", "B3g"), 1)
    return casci.fix_spin_(ss=0).kernel(casci.sort_mo_by_irrep(active, {"Ag": 2, "B1u": 2}))[0]


@pytest.mark.parametrize("workers", [None, 2])
def test_nitrogen_keeps_its_solution_whatever_the_order_of_the_points(tmp_path, workers):
    with anqs.open_cluster(workers=workers, device="cpu", threads=1) as cluster:
        curve = anqs.run_curve(write_study(tmp_path, NITROGEN), out=tmp_path / "curve.zarr", client=cluster)
    energies = dict(zip(read_column(curve, "r"), read_column(curve, "energy"), strict=True))
    assert energies == pytest.approx({distance: compute_casci(distance) for distance in energies}, abs=2e-6)
    assert energies[3.0] == pytest.approx(-108.722388, abs=2e-6)
