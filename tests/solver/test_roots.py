"""Several roots, against dense matrices."""

import numpy as np
import pytest
from pyscf import fci

import anqs_dist as anqs
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from anqs_dist.solver.result import make_result
from tests.molecules import WATER, load
from tests.parallel.groups import make_coordinator, run_on
from tests.paulis import build_pauli_matrix, draw_terms
from tests.spectra import compute_spectrum

# With 6,084 determinants in all, it is just too large to be diagonalised whole.
HYDRIDE = ("Li 0 0 0; H 0 0 1.6", {"basis": "6-31g*", "active_space": (4, 13), "references": "none"})


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"method": "sci", "threads": 1, "device": "cpu"} | settings)


def find_errors(result):
    exact = compute_spectrum(result.hamiltonian.integrals, len(result.energies))
    return np.array(result.energies) - [each.energy for each in exact]


@pytest.mark.parametrize(
    ("geometry", "options", "size", "irreps"),
    [
        ("N 0 0 0; N 0 0 1.112", {"frozen_core": 1}, 2500, ["Ag", "Au", "B2g", "B3g"]),
        ("N 0 0 0; N 0 0 2.1", {"frozen_core": 1}, 2500, None),
        ("O 0 0 0; O 0 0 1.2075", {"multiplicity": 3}, 300, ["Au", "B1g", "B1u"]),
    ],
    ids=["N2", "N2 stretched", "O2"],
)
def test_the_lowest_states_equal_full_ci(geometry, options, size, irreps):
    hamiltonian, is_triplet = load(geometry, references="none", **options), "multiplicity" in options
    result = solve(hamiltonian, roots=4 - is_triplet, determinants=size)
    errors = find_errors(result)
    assert errors.min() > -1e-8 and errors.max() < 1e-4
    assert result.energy == result.energies[0] and result.history["n_determinants"][-1] <= size
    np.testing.assert_allclose(result.root_s_squared, 2 * is_triplet, atol=1e-3)
    np.testing.assert_allclose([root.estimated_error for root in result.roots], errors, atol=1e-5)
    if irreps:
        assert sorted(root.irrep for root in result.roots) == irreps
    else:  # The fourth is one half of a Delta state.
        assert any("--roots 5 includes" in note for note in result.notes)


def test_a_degenerate_level_is_found_whole_within_one_irrep():
    result = solve(load("Be 0 0 0", basis="6-31g", irrep="Ag"), roots=4)
    assert abs(find_errors(result)).max() < 1e-8
    assert np.diff(result.energies).min() < 1e-8 and {root.irrep for root in result.roots} == {"Ag"}


def test_states_of_a_higher_spin_are_pushed_away():
    hamiltonian = load("; ".join(f"H 0 0 {atom}" for atom in range(5)), multiplicity=2)
    result = solve(hamiltonian, roots=7, spin_penalty=1e-3)
    assert abs(find_errors(result)).max() < 1e-7
    np.testing.assert_allclose(result.root_s_squared, 0.75, atol=1e-6)


def test_transitions_equal_pyscfs():
    hamiltonian = load(WATER)
    integrals, result = hamiltonian.integrals, solve(hamiltonian, roots=4)
    exact = compute_spectrum(integrals, 4)
    for root, other in zip(result.roots[1:], exact[1:], strict=True):
        dm1 = fci.direct_spin1.trans_rdm1(exact[0].vector, other.vector, integrals.norb, integrals.nelec)
        found = result.make_transition_rdm1(root)
        np.testing.assert_allclose(found * np.sign(np.vdot(found, dm1)), dm1, atol=1e-5)
        dipole = np.einsum("xpq,qp->x", integrals.dipole, dm1)
        np.testing.assert_allclose(np.abs(root.transition_dipole), np.abs(dipole), atol=1e-5)
        strength = 2 / 3 * (other.energy - exact[0].energy) * dipole @ dipole
        assert root.oscillator_strength == pytest.approx(strength, abs=1e-6)
    strengths = {root.irrep: root.oscillator_strength for root in result.roots}
    assert strengths["A2"] < 1e-12 and strengths["A1"] > 0.01
    between = result.roots[1].compute_transition_dipole(result.roots[2])
    assert np.count_nonzero(abs(between) > 1e-6) == 1
    with pytest.raises(anqs.InputError, match="same result"):
        result.make_transition_rdm1(solve(load(WATER, frozen_core=True)))


def test_a_complex_qubit_hamiltonian():
    terms = draw_terms(6, 25, seed=1)
    result = solve(build_qubit_hamiltonian(terms), roots=5)
    np.testing.assert_allclose(
        result.energies, np.linalg.eigvalsh(build_pauli_matrix(terms, 6))[:5], atol=1e-8
    )
    assert result.to_dict()["oscillator_strengths"] == [None] * 5


def test_a_network_run_is_refined_stopped_and_resumed(tmp_path):
    hamiltonian, path = load(HYDRIDE[0], **HYDRIDE[1]), tmp_path / "run.zarr"
    trained = solve(hamiltonian, method="anqs", samples=100, iterations=10, width=8, out=path)
    assert trained.energies == [trained.energy]

    def interrupt(progress):
        if progress.stage == "refinement":
            raise RuntimeError("cut off")

    with pytest.raises(RuntimeError, match="cut off"):
        anqs.refine(path, roots=4, determinants=400, pt2=True, callback=interrupt)
    result = anqs.resume(path)
    errors = find_errors(result)
    assert errors.min() > 0 and errors.max() < 2e-3
    assert (result.network_energy, result.iterations) == (trained.network_energy, 10)
    for root, error in zip(result.roots, errors, strict=True):
        assert abs(error + root.pt2_correction) < 0.2 * error + 1e-6
        assert abs(root.best_estimate - (root.energy - error)) < root.best_estimate_error
    assert anqs.load_result(path).to_dict() == result.to_dict()
    assert anqs.refine(path, pt2=True).energies == result.energies
    assert anqs.refine(path, roots=1).energies == [trained.energy]


def test_a_gpu_finds_the_same_roots(cuda_device):
    hamiltonian, settings = load(HYDRIDE[0], **HYDRIDE[1], irrep="A1"), {"roots": 2, "determinants": 200}
    expected = solve(hamiltonian, **settings)
    assert solve(hamiltonian, device="cuda", **settings).energies == pytest.approx(
        expected.energies, abs=1e-6
    )


def test_three_workers_find_the_same_roots():
    hamiltonian = load(HYDRIDE[0], **HYDRIDE[1], irrep="A1")
    settings = {"roots": 2, "determinants": 200, "pt2": True}
    run = run_on(make_coordinator(3, hamiltonian), hamiltonian, method="sci", **settings)
    result, expected = make_result(run), solve(hamiltonian, **settings)
    assert result.energies == pytest.approx(expected.energies, abs=1e-6)
    assert result.roots[1].extrapolated_energy == pytest.approx(
        expected.roots[1].extrapolated_energy, abs=1e-5
    )
    assert result.roots[1].oscillator_strength == pytest.approx(
        expected.roots[1].oscillator_strength, abs=1e-4
    )


def test_an_accuracy_holds_for_every_root():
    result = anqs.solve(load(HYDRIDE[0], **HYDRIDE[1]), roots=3, accuracy=1e-4, threads=1)
    assert (result.method, result.accuracy_reached, result.stop_reason) == ("sci", True, "converged")
    assert abs(find_errors(result) - [root.estimated_error for root in result.roots]).max() < 1e-4


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"roots": 4}, "only 3 such states"),
        ({"roots": 0}, "roots"),
        ({"roots": 2, "method": "vmc"}, "lists no determinants"),
        ({"roots": 2, "optimize_orbitals": True}, "lowest state alone"),
    ],
)
def test_what_cannot_be_is_refused(settings, cause):
    with pytest.raises(anqs.InputError, match=cause):
        solve(load("H 0 0 0; H 0 0 0.74"), **settings)


def test_a_correction_alone_keeps_a_selected_cis_size(tmp_path):
    first = solve(load(WATER), determinants=30, out=tmp_path / "run.zarr")
    corrected = anqs.refine(tmp_path / "run.zarr", pt2=True)
    assert (corrected.energy, corrected.n_determinants) == (first.energy, first.n_determinants)
    assert corrected.pt2_correction < 0
    assert len(anqs.refine(tmp_path / "run.zarr", roots=2, determinants=100).energies) == 2
    assert (
        anqs.refine(tmp_path / "run.zarr", roots=1, determinants=30).pt2_correction
        == corrected.pt2_correction
    )


def test_an_excited_root_is_extrapolated_without_falling_to_a_lower_one():
    hamiltonian = load(HYDRIDE[0], basis="6-31g", irrep="A1", references="none")
    result = solve(hamiltonian, roots=3, determinants=110, pt2=True)
    exact = result.energies - find_errors(result)
    np.testing.assert_allclose([root.extrapolated_energy for root in result.roots], exact, atol=1e-4)


def test_a_run_that_began_with_several_roots_can_go_back_to_one(tmp_path):
    solve(load(WATER), roots=2, determinants=30, out=tmp_path / "run.zarr")
    alone = anqs.refine(tmp_path / "run.zarr", roots=1)
    assert anqs.load_result(tmp_path / "run.zarr").energies == alone.energies == [alone.energy]


def test_a_refinement_that_was_cut_off_is_not_shown_as_converged(tmp_path):
    solve(load(WATER), roots=2, determinants=10, out=tmp_path / "run.zarr")

    def interrupt(progress):
        raise RuntimeError("cut off")

    with pytest.raises(RuntimeError, match="cut off"):
        anqs.refine(tmp_path / "run.zarr", determinants=200, callback=interrupt)
    stored = anqs.load_result(tmp_path / "run.zarr")
    assert (stored.converged, stored.stop_reason) == (False, None)


def test_a_tiny_space_keeps_the_ground_state():
    result = solve(load(WATER), roots=5, determinants=3)
    assert len(result.energies) == 5 and result.energy < result.reference_energies["hf"] + 5e-3
