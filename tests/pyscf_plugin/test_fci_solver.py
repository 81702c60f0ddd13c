import io
import signal

import numpy as np
import pytest
from distributed import Client
from pyscf import fci, mcscf

from anqs_dist import FCISolver, InputError
from tests.pyscf_plugin.helpers import WATER, make_solver, plug, run_scf


def test_casscf_on_nitrogen_matches_pyscf_after_one_training():
    nitrogen = run_scf("N 0 0 0; N 0 0 1.0977", symmetry=True)
    ours = plug(mcscf.CASSCF(nitrogen, 6, 6), method="anqs").run()
    theirs = mcscf.CASSCF(nitrogen, 6, 6).run()
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-6)
    assert ours.fcisolver.n_trainings == 1
    assert ours.ci.shape == (56,)


@pytest.mark.parametrize("nelec", [(3, 3), (4, 2), (2, 3)])
def test_the_vector_and_all_that_is_made_of_it_match_pyscf(nelec):
    bent = run_scf("O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.7 -0.4")
    casci, solver, exact = mcscf.CASCI(bent, 5, 6), make_solver(), fci.direct_spin1.FCI()
    (h1, core), eri = casci.get_h1eff(), casci.get_h2eff()
    energy, vector = solver.kernel(h1, eri, 5, nelec, ecore=core)
    dense = vector.to_dense()
    assert exact.energy(h1, eri, dense, 5, nelec) + core == pytest.approx(energy, abs=1e-10)
    assert energy == pytest.approx(exact.kernel(h1, eri, 5, nelec, ecore=core)[0], abs=1e-8)
    for name in ("make_rdm1", "make_rdm1s", "make_rdm2", "spin_square"):
        found, wanted = getattr(solver, name)(vector, 5, nelec), getattr(exact, name)(dense, 5, nelec)
        np.testing.assert_allclose(found, wanted, atol=1e-10)
    np.testing.assert_allclose(
        solver.make_rdm12s(vector, 5, nelec)[1], exact.make_rdm12s(dense, 5, nelec)[1], atol=1e-10
    )
    assert solver.large_ci(vector, 5, nelec, 0.02) == exact.large_ci(dense, 5, nelec, 0.02)
    assert fci.spin_op.spin_square0(vector, 5, nelec) == pytest.approx(solver.spin_square(dense, 5, nelec))
    other = vector * np.random.default_rng(0).normal(size=len(vector))
    pairs = solver.trans_rdm12(other, vector, 5, nelec), exact.trans_rdm12(other.to_dense(), dense, 5, nelec)
    for found, wanted in zip(*pairs, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-10)


def test_a_vector_with_every_determinant_is_pyscfs_own():
    chain = run_scf("H 0 0 0; H 0 0.2 0.9; H 0.3 0 2; H 0 0 3.1")
    ours, theirs = plug(mcscf.CASCI(chain, 4, 4)).run(), mcscf.CASCI(chain, 4, 4).run()
    assert abs(ours.ci @ theirs.ci.ravel()) == pytest.approx(1, abs=1e-8)


def test_natural_orbitals_analysis_and_gradients_match_pyscf(symmetric_water):
    theirs = mcscf.CASSCF(symmetric_water, 4, 4).run(natorb=True, conv_tol=1e-10)
    ours = plug(mcscf.CASSCF(symmetric_water, 4, 4))
    ours.run(natorb=True, conv_tol=1e-10, verbose=4, stdout=io.StringIO(), chk_ci=True).analyze()
    assert "Largest CI components" in ours.stdout.getvalue()
    np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=1e-4)
    np.testing.assert_allclose(ours.Gradients().kernel(), theirs.Gradients().kernel(), atol=1e-5)


@pytest.mark.parametrize("route", ["newton", "mc2step", "fix_spin"])
def test_other_casscf_routes_reach_the_same_energy(route):
    hydride = run_scf("Li 0 0 0; H 0 0 1.6")
    ours = plug(mcscf.CASSCF(hydride, 2, 2))
    if route == "mc2step":
        ours.mc2step()
    else:
        ours = ours.newton().run() if route == "newton" else ours.fix_spin_(ss=0).newton().run()
    assert ours.converged
    assert ours.e_tot == pytest.approx(mcscf.CASSCF(hydride, 2, 2).run().e_tot, abs=1e-6)


@pytest.mark.parametrize(("wfnsym", "nelec"), [("B1", (2, 2)), ("A2", (3, 1))])
def test_an_irrep_and_a_spin_can_be_asked_for(symmetric_water, wfnsym, nelec):
    theirs, ours = (mcscf.CASCI(symmetric_water, 4, nelec) for _ in range(2))
    ours.fcisolver = make_solver(symmetric_water.mol)
    theirs.fix_spin_(shift=1).run(wfnsym=wfnsym)
    assert ours.run(wfnsym=wfnsym).e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def test_the_spin_is_that_of_the_electrons_unless_any_is_allowed():
    oxygen = run_scf("O 0 0 0; O 0 0 1.21", spin=2)
    triplet = mcscf.CASCI(oxygen, 4, (4, 2)).run().e_tot
    singlet = mcscf.CASCI(oxygen, 4, (3, 3)).fix_spin_(ss=0).run().e_tot
    assert plug(mcscf.CASCI(oxygen, 4, (3, 3))).run().e_tot == pytest.approx(singlet, abs=1e-7)
    assert plug(mcscf.CASCI(oxygen, 4, (3, 3)), any_spin=True).run().e_tot == pytest.approx(triplet, abs=1e-7)


def test_a_space_larger_than_the_samples_converges_from_above(water):
    ours = plug(mcscf.CASSCF(water, 5, 6), method="anqs", samples=25, iterations=20).run()
    assert ours.converged
    assert len(ours.ci) == 25
    assert 0 < ours.e_tot - mcscf.CASSCF(water, 5, 6).run().e_tot < 2e-3


def test_a_warm_start_does_not_miss_a_crossing_of_sectors():
    solver, vector, eri = make_solver(any_spin=True), None, np.zeros((2,) * 4)
    for levels in ([0, 0.1], [0, 0.11], [0.1, 0]):
        energy, vector = solver.kernel(np.diag(levels), eri, 2, (1, 0), ci0=vector)
        assert energy == pytest.approx(0)
    assert solver.n_trainings == 2


def test_a_solver_and_its_vector_can_be_reused_for_other_problems(water):
    solver, vector = make_solver(), None
    distorted, fluoride = run_scf(WATER.replace("0 0.757", "0 0.767")), run_scf("H 0 0 0; F 0 0 1.5")
    for mean_field, norb in [(water, 5), (distorted, 5), (water, 4), (fluoride, 4)]:
        ours = mcscf.CASCI(mean_field, norb, 6).set(fcisolver=solver)
        vector = ours.kernel(ci0=vector)[2]
        assert ours.e_tot == pytest.approx(mcscf.CASCI(mean_field, norb, 6).run().e_tot, abs=1e-8)


def test_a_dask_client_does_the_work(water):
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        ours = plug(mcscf.CASCI(water, 4, 4), method="anqs", client=client).run()
    assert ours.fcisolver.result.history["bytes_moved"].min() > 0
    assert ours.e_tot == pytest.approx(mcscf.CASCI(water, 4, 4).run().e_tot, abs=1e-8)


def test_ctrl_c_interrupts_pyscf(water):
    def interrupt(progress):
        if progress.stage == "training":
            signal.raise_signal(signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            plug(mcscf.CASSCF(water, 4, 4), method="anqs", callback=interrupt).run()
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"nroots": 0}, "whole number"),
        ({"nroots": 50}, "there are only"),
        ({"wfnsym": "B1"}, "pass the molecule"),
        ({"wfnsym": "Q"}, "not an irrep"),
        ({"wfnsym": 10}, "angular momentum"),
        ({"orbsym": [0, 0, 0]}, "does not fit"),
        ({"orbsym": [0, 1, 2, 3]}, "does not fit"),
        ({"ss_value": 2}, "change nelecas"),
    ],
)
def test_what_cannot_be_done_is_refused(symmetric_water, attributes, message):
    casci = plug(mcscf.CASCI(symmetric_water, 4, 4))
    casci.fcisolver.set(**attributes)
    with pytest.raises(InputError, match=message):
        casci.run()


def test_bad_arguments_are_refused():
    for settings, advice in [
        ({"method": "vmc"}, "take method="),
        ({"accuracy": 1e-3}, "give determinants="),
        ({"pt2": True}, "use solve"),
        ({"roots": 2}, "give nroots="),
        ({"method": "sci", "optimize_orbitals": True}, "use CASSCF"),
    ]:
        with pytest.raises(InputError, match=advice):
            FCISolver(**settings)
    with pytest.raises(InputError, match="take method="):
        make_solver().method = "auto"
    with pytest.raises(InputError, match="did you mean 'samples'"):
        FCISolver(sample=10)
    with pytest.raises(InputError, match="samples="):
        FCISolver(1000)
    with pytest.raises(InputError, match="not a CI vector"):
        make_solver().make_rdm1(np.eye(3), 2, (1, 1))


def test_an_irrep_is_obeyed_but_a_lower_one_is_named(caplog):
    radical = run_scf("C 0 0 0; N 0 0 1.55", spin=1, symmetry="C2v")
    energies = {}
    for irrep in ("A1", "B1"):
        caplog.clear()
        casci = plug(mcscf.CASCI(radical, 8, 9))
        casci.fcisolver.mol, casci.fcisolver.wfnsym = radical.mol, irrep
        energies[irrep] = casci.kernel()[0]
        assert ("another irrep lies lower" in caplog.text) == (irrep == "B1")
    assert energies["A1"] < energies["B1"] - 0.01
