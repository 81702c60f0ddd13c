import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.methods.ci_expansion import CIExpansion, SpinControl
from anqs_dist.methods.sci.perturbation import Estimate, compute_pt2, extrapolate
from anqs_dist.methods.sci.subspace import SubspaceSolver
from anqs_dist.parallel.worker import start_worker
from tests import dense
from tests.molecules import NITROGEN, WATER, load


def test_refining_and_pt2_against_a_dense_calculation():
    result = anqs.solve(load(WATER), samples=10, iterations=20, determinants=30, pt2=True, threads=1)
    inside = unpack_integers(result.determinants)
    others = sorted(set(dense.list_determinants(7, (5, 5))) - set(inside))
    matrix = dense.build_dense_matrix(result.hamiltonian.integrals, inside + others)
    values, vectors = np.linalg.eigh(matrix[:30, :30])
    expected = ((matrix[30:, :30] @ vectors[:, 0]) ** 2 / (values[0] - matrix.diagonal()[30:])).sum()
    assert result.n_determinants == 30
    assert result.energy == result.refined_energy == pytest.approx(values[0], abs=1e-10)
    assert (result.pt2_correction, result.pt2_error) == (pytest.approx(expected, abs=1e-8), 0)
    exact = result.reference_energies["fci"]
    assert exact < result.energy < result.subspace_energy
    assert abs(result.extrapolated_energy - exact) < 0.2 * (result.energy - exact)


def test_refining_ends_at_fci_when_the_sector_runs_out():
    result = anqs.solve(load(WATER), samples=10, iterations=3, determinants=10**6, pt2=True, threads=1)
    assert result.energy == pytest.approx(result.reference_energies["fci"], abs=1e-9)
    assert result.pt2_correction == pytest.approx(0, abs=1e-12)


def test_the_error_bar_covers_the_exact_sum_as_often_as_it_should():
    hamiltonian = load(WATER, basis="6-31g", references="none")
    result = anqs.solve(hamiltonian, samples=60, iterations=30, determinants=150, screening=False, threads=1)
    state = CIExpansion(result.determinants, result.coefficients, result.energy, None)
    spaces = SubspaceSolver(start_worker(hamiltonian, "strings", "cpu", 1), hamiltonian.sector, SpinControl())
    exact = compute_pt2(spaces, state, seed=0)
    estimates = np.array([compute_pt2(spaces, state, seed=seed, exact_terms=0) for seed in range(200)])
    scores = (estimates[:, 0] - exact.value) / estimates[:, 1]
    assert exact.error == 0
    assert 0.58 < (np.abs(scores) < 1).mean() < 0.78
    assert (np.abs(scores) < 2).mean() > 0.89
    assert abs(estimates[:, 0].mean() - exact.value) < 3 * estimates[:, 0].std() / np.sqrt(200)


def test_extrapolating_a_line():
    corrections = [Estimate(value, 0.0) for value in (-0.01, -0.02, -0.05)]
    energies = [-1.0 - 1.1 * correction.value for correction in corrections]
    assert extrapolate(energies, corrections) == pytest.approx((-1.0, np.hypot(0.001 / 5, 0.03 * 0.01)))
    # The points of He2's ground state among six roots lie far apart, and FCI is -5.067085.
    corrections = [Estimate(value, 0.0) for value in (-0.000672, -0.004623, -0.010292)]
    value, error = extrapolate([-5.066423, -5.063012, -5.058021], corrections)
    assert abs(value + 5.067085) < error < 2e-4


def test_a_stored_run_keeps_its_best_refinement(tmp_path):
    path = tmp_path / "run.zarr"
    run = anqs.solve(load(NITROGEN), samples=50, iterations=20, out=path, threads=1)
    large = anqs.refine(path, determinants=400, threads=1)
    small = anqs.refine(path, determinants=100, pt2=True, threads=1)
    assert large.energy < small.energy < run.energy
    assert (small.network_energy, small.subspace_energy) == (run.network_energy, run.subspace_energy)
    assert small.pt2_correction < 0
    shown = anqs.load_result(path)
    assert (shown.energy, shown.n_determinants, shown.pt2_correction) == (large.energy, 400, None)
    assert run.hamiltonian.sector.contains(pack_integers(unpack_integers(shown.determinants), 20)).all()


def test_a_stopped_refinement_goes_on_to_the_same_end(tmp_path):
    settings = {"samples": 20, "iterations": 10, "determinants": 600, "threads": 1}

    def interrupt(progress):
        if progress.stage == "refinement" and progress.done > 100:
            raise ConnectionAbortedError

    with pytest.raises(ConnectionAbortedError):
        anqs.solve(load(NITROGEN), out=tmp_path / "run.zarr", callback=interrupt, **settings)
    assert 100 < anqs.load_result(tmp_path / "run.zarr").n_determinants < 600
    assert (
        anqs.resume(tmp_path / "run.zarr", threads=1).energy == anqs.solve(load(NITROGEN), **settings).energy
    )


def test_pt2_alone_corrects_the_best_state_and_changes_no_plan(tmp_path):
    path = tmp_path / "run.zarr"
    run = anqs.solve(load(NITROGEN), samples=50, iterations=5, out=path, threads=1)
    plain = anqs.refine(path, pt2=True, threads=1)
    assert (plain.energy, plain.refined_energy) == (run.subspace_energy, None) and plain.pt2_correction < 0
    assert anqs.refine(path, determinants=5, pt2=True, threads=1).pt2_correction == plain.pt2_correction
    same_size = anqs.refine(path, determinants=50, threads=1)
    assert same_size.energy < run.energy - 1e-4 and same_size.pt2_correction is None
    corrected = anqs.refine(path, pt2=True, threads=1)
    assert corrected.energy == same_size.energy and plain.pt2_correction < corrected.pt2_correction < 0

    stages = []
    assert anqs.resume(path, iterations=2).iterations == 5
    anqs.resume(path, iterations=8, threads=1, callback=lambda progress: stages.append(progress.stage))
    assert set(stages) == {"training", "subspace"}
