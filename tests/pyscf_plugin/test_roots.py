"""Several states: CASCI, state averages, one chosen state, and following them as the integrals change."""

import io

import numpy as np
import pytest
from pyscf import fci, mcscf, mrpt

from anqs_dist import InputError
from tests.pyscf_plugin.helpers import make_solver, pair_up, run_scf

THIRDS = [1 / 3] * 3


@pytest.mark.parametrize(("method", "nelec"), [("anqs", (2, 2)), ("sci", (3, 1))])
def test_the_roots_of_a_casci_and_their_transitions_match_pyscf(water, method, nelec):
    ours, theirs = pair_up(lambda: mcscf.CASCI(water, 4, nelec), method=method, nroots=3)
    theirs.fcisolver.nroots = 3
    np.testing.assert_allclose(ours.run().e_tot, theirs.run().e_tot, atol=1e-8, rtol=0)
    for vector, wanted in zip(ours.ci, theirs.ci, strict=True):
        assert abs(np.vdot(vector, wanted)) == pytest.approx(1, abs=1e-6)
        assert mcscf.addons.spin_square(ours, ci=vector)[1] == pytest.approx(nelec[0] - nelec[1] + 1)
    pair = (*ours.ci[:2], 4, nelec)
    np.testing.assert_allclose(
        ours.fcisolver.trans_rdm1(*pair), fci.direct_spin1.trans_rdm1(*pair), atol=1e-10
    )
    assert ours.fcisolver.result.method == method
    with pytest.raises(InputError, match="name one"):
        mcscf.addons.spin_square(ours)


def test_a_state_average_its_gradients_and_natural_orbitals_match_pyscf(water):
    ours, theirs = pair_up(lambda: mcscf.CASSCF(water, 3, 4))
    for each in (ours, theirs):
        each.state_average_(THIRDS).run(conv_tol=1e-10, natorb=True)
    assert ours.converged
    assert ours.fcisolver.n_trainings == 1
    np.testing.assert_allclose(ours.e_states, theirs.e_states, atol=1e-5, rtol=0)
    np.testing.assert_allclose(ours.mo_occ, theirs.mo_occ, atol=1e-4)
    for state in (None, 1):
        found, wanted = (each.nuc_grad_method().kernel(state=state) for each in (ours, theirs))
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    ours.set(verbose=4, stdout=io.StringIO()).analyze()
    assert "state 2   CI coefficient" in ours.stdout.getvalue()


def test_a_mix_of_spins_and_irreps_and_its_gradient_match_pyscf(symmetric_water):
    mol, found = symmetric_water.mol, []
    for make in (lambda: make_solver(mol), lambda: fci.addons.fix_spin(fci.direct_spin1_symm.FCI(mol), 1)):
        solvers = [make().set(spin=0, wfnsym="A1"), make().set(spin=2, wfnsym="B1")]
        casscf = mcscf.state_average_mix(mcscf.CASSCF(symmetric_water, 3, 4), solvers, [0.5, 0.5])
        found.append([*casscf.run(conv_tol=1e-10).e_states, *casscf.Gradients(state=1).kernel().ravel()])
    np.testing.assert_allclose(*found, atol=1e-5, rtol=0)


@pytest.mark.parametrize("state", [0, 1])
def test_one_chosen_state_and_its_gradient_match_pyscf(state):
    fluoride = run_scf("H 0 0 0; F 0 0 1", symmetry="C2v")
    ours, theirs = pair_up(lambda: mcscf.CASSCF(fluoride, 4, 6))
    for each in (ours, theirs):
        each.state_specific_(state).run(conv_tol=1e-9)
    assert ours.converged
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    np.testing.assert_allclose(ours.Gradients().kernel(), theirs.Gradients().kernel(), atol=1e-5)
    if state:
        with pytest.raises(InputError, match="root=k"):
            mrpt.NEVPT(ours).kernel()


def test_a_truncated_average_comes_to_rest_just_above_pyscfs(water):
    ours, theirs = pair_up(lambda: mcscf.CASSCF(water, 6, 8), determinants=70)
    for each in (ours, theirs):
        each.state_average_([0.5, 0.5]).run()
    assert ours.converged
    assert 60 <= np.count_nonzero(sum(map(abs, ours.ci))) <= 70
    assert 1e-7 < ours.e_tot - theirs.e_tot < 2e-3
    np.testing.assert_allclose(*(each.Gradients(state=1).kernel() for each in (ours, theirs)), atol=5e-3)
    ours.cas_natorb_()
    with pytest.raises(InputError, match="leave natorb off"):
        ours.Gradients(state=1).kernel()


def follow_levels(solver, steps):
    """Yield the orbitals that one electron takes in each root, as the orbitals' energies change."""
    vectors = None
    for levels in steps:
        norb = len(levels)
        energies, vectors = solver.kernel(np.diag(levels), np.zeros((norb,) * 4), norb, (1, 0), ci0=vectors)
        np.testing.assert_allclose(energies, sorted(levels)[:2], atol=1e-8)
        yield [int(abs(vector).argmax()) for vector in vectors]


def test_roots_change_places_and_a_new_one_comes_down():
    solver = make_solver(nroots=2)
    steps = [[0, 0.01, 0.5], [0.01, 0, 0.5], [0.01, 0, -0.1]]
    assert list(follow_levels(solver, steps)) == [[0, 1], [1, 0], [2, 1]]
    assert solver.n_trainings == 2


def test_a_degenerate_level_stays_cut_in_the_same_place(caplog):
    steps = [[-0.1 * step, 0.3, 0.3 + (-1) ** step * 1e-9] for step in range(4)]
    first, *later = follow_levels(make_solver(nroots=2), steps)
    assert later == [first] * 3
    assert "nroots=3 includes all" in caplog.text


def test_without_room_for_dense_vectors_an_average_is_compact(hydride, monkeypatch):
    monkeypatch.setattr("anqs_dist.pyscf_plugin.ci_vector.measure_available_memory", lambda: 0)
    ours, theirs = pair_up(lambda: mcscf.CASSCF(hydride, 2, 2))
    for each in (ours, theirs):
        each.state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    assert ours.ci[0].ndim == 1
    np.testing.assert_allclose(ours.Gradients().kernel(), theirs.Gradients().kernel(), atol=1e-5)
    with pytest.raises(InputError, match="use state_specific_"):
        ours.Gradients(state=1).kernel()
