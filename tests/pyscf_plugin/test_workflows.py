"""What PySCF builds on a solved active space: NEVPT2, scanners and geometry optimisation."""

import numpy as np
import pytest
from pyscf import mcscf, mrpt
from scipy.optimize import newton

from anqs_dist import InputError
from tests.pyscf_plugin.helpers import pair_up, plug, run_scf


@pytest.mark.parametrize(("nroots", "nelec"), [(1, (2, 2)), (1, (3, 1)), (3, (2, 2))])
def test_nevpt2_matches_pyscf(nroots, nelec):
    water = run_scf("O 0 0 0.117; H 0 0.757 -0.467; H 0 -0.8 -0.467", "3-21g")
    ours, theirs = pair_up(lambda: mcscf.CASCI(water, 4, nelec), nroots=nroots)
    theirs.fcisolver.set(nroots=nroots, conv_tol=1e-12)
    found, wanted = (mrpt.NEVPT(each.run(), root=nroots - 1).kernel() for each in (ours, theirs))
    assert found == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("nroots", [1, 2])
def test_nevpt2_is_refused_without_room_for_the_dense_vector(water, nroots, monkeypatch):
    casci = plug(mcscf.CASCI(water, 4, 4), nroots=nroots).run()

    def refuse(n_bytes, purpose):
        raise InputError(purpose)

    monkeypatch.setattr("anqs_dist.pyscf_plugin.ci_vector.require_memory", refuse)
    with pytest.raises(InputError, match="dense CI vector"):
        mrpt.NEVPT(casci).kernel()


def test_a_gradient_scanner_leads_to_pyscfs_bond_length():
    def optimise(casscf):
        scanner = casscf.state_average_([0.5, 0.5]).set(conv_tol=1e-10).Gradients().as_scanner(state=0)
        return newton(lambda z: scanner(f"H 0 0 0; H 0 0 {z}")[1][1, 2], 0.75, x1=0.76, tol=1e-3), scanner

    (found, scanner), (wanted, _) = map(
        optimise, pair_up(lambda: mcscf.CASSCF(run_scf("H 0 0 0; H 0 0 0.75", "3-21g"), 2, 2))
    )
    assert scanner.converged
    assert scanner.base.fcisolver.n_trainings == 1
    np.testing.assert_allclose(found, wanted, atol=1e-5)
