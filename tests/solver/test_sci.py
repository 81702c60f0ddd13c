import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from pyscf import fci

import anqs_dist as anqs
from anqs_dist.bits import unpack_integers
from anqs_dist.parallel import worker
from anqs_dist.parallel.worker import Worker
from anqs_dist.solver.result import make_result
from tests import dense
from tests.molecules import NITROGEN, WATER, load
from tests.parallel.groups import make_coordinator, run_on

WATER_FCI = -76.12087435  # PySCF's, in 6-31G


def load_water():
    return load(WATER, basis="6-31g", references="none")


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"method": "sci", "threads": 1} | settings)


@pytest.mark.parametrize(("nelec", "multiplicity"), [((3, 3), 1), ((4, 2), 3), ((3, 3), None), ((4, 4), 1)])
def test_the_state_and_its_correction_against_a_dense_calculation(nelec, multiplicity):
    integrals = dense.make_random_integrals(6, nelec)
    h1 = 0.2 * integrals.h1 + np.diag(3.0 * np.arange(6))
    hamiltonian = anqs.Hamiltonian.from_integrals(h1, 0.2 * integrals.eri, nelec, multiplicity=multiplicity)
    result = solve(hamiltonian, determinants=60, pt2=True)
    inside = unpack_integers(result.determinants)
    count, others = len(inside), sorted(set(dense.list_determinants(6, nelec)) - set(inside))
    matrix = dense.build_dense_matrix(hamiltonian.integrals, inside + others)
    values, vectors = np.linalg.eigh(matrix[:count, :count])
    terms = matrix[count:, :count] @ result.coefficients
    assert 56 <= count == result.n_determinants <= 60
    assert result.energy == pytest.approx(
        result.coefficients @ matrix[:count, :count] @ result.coefficients, abs=1e-11
    )
    assert result.energy == pytest.approx(values[0], abs=1e-7)
    assert abs(vectors[:, 0] @ result.coefficients) == pytest.approx(1, abs=1e-6)
    assert result.pt2_correction == pytest.approx(
        (terms**2 / (result.energy - matrix.diagonal()[count:])).sum(), abs=1e-10
    )


@pytest.mark.parametrize("screening", [True, False])
def test_it_ends_at_fci_when_the_sector_runs_out(screening):
    result = solve(load(NITROGEN), screening=screening)
    assert result.energy == pytest.approx(result.reference_energies["fci"], abs=1e-9)
    assert (result.estimated_error, result.stop_reason, result.notes) == (0, "converged", [])
    assert (result.method, result.network_energy, result.accuracy_reached) == ("sci", None, None)


def test_a_complex_qubit_operator():
    from openfermion import QubitOperator, get_sparse_operator

    operator = (
        QubitOperator("X0 Y1", 0.4)
        + QubitOperator("Z0")
        + QubitOperator("Y1 Z2", 0.3)
        + QubitOperator("X2", 0.2)
    )
    result = solve(anqs.Hamiltonian.from_openfermion(operator))
    assert result.energy == pytest.approx(
        np.linalg.eigvalsh(get_sparse_operator(operator).toarray())[0], abs=1e-9
    )


def test_workers_threads_and_little_memory_give_the_same_state(monkeypatch):
    settings = {"determinants": 6000, "pt2": True, "device": "cpu"}
    alone = solve(load_water(), **settings)
    run = run_on(make_coordinator(3, load_water()), load_water(), method="sci", determinants=6000, pt2=True)
    results = [make_result(run)]
    monkeypatch.setattr(worker, "DETERMINANTS_PER_THREAD", 10)
    results.append(solve(load_water(), threads=3, **settings))
    for result in results:
        np.testing.assert_array_equal(result.determinants, alone.determinants)
        for name in ("energy", "pt2_correction", "estimated_error"):
            assert getattr(result, name) == pytest.approx(getattr(alone, name), abs=1e-9)


def test_a_stopped_run_goes_on_to_the_same_end_and_can_be_refined(tmp_path):
    def interrupt(progress):
        if progress.stage == "refinement" and progress.done > 1000:
            os.kill(os.getpid(), signal.SIGTERM)

    path, whole = tmp_path / "run.zarr", solve(load_water(), determinants=9000)
    stopped = solve(load_water(), determinants=9000, out=path, callback=interrupt)
    assert (stopped.stop_reason, stopped.converged) == ("signal", False) and stopped.n_determinants < 4000
    assert anqs.load_result(path).to_dict() == stopped.to_dict()
    resumed = anqs.resume(path, threads=1)
    assert (resumed.energy, resumed.estimated_error) == (whole.energy, whole.estimated_error)
    refined = anqs.refine(path, determinants=20_000, pt2=True, threads=1)
    assert WATER_FCI < refined.energy < whole.energy
    assert refined.energy + refined.pt2_correction == pytest.approx(WATER_FCI, abs=5e-6)
    assert anqs.load_result(path).to_dict() == refined.to_dict()
    with pytest.raises(anqs.InputError, match="no iterations"):
        anqs.resume(path, iterations=3)


@pytest.mark.parametrize("settings", [{}, {"method": "anqs", "samples": 200, "iterations": 20}])
def test_an_accuracy_is_reached_and_no_more(settings):
    result = anqs.solve(load_water(), accuracy=1e-4, threads=1, **settings)
    assert result.accuracy_reached and result.method == settings.get("method", "sci")
    assert abs(result.best_estimate - WATER_FCI) < result.best_estimate_error < 1e-4
    assert result.n_determinants < 20_000


def test_an_accuracy_that_is_out_of_reach_says_what_it_would_take(monkeypatch):
    capped = solve(load_water(), accuracy=1e-6, determinants=7000)
    monkeypatch.setattr(Worker, "measure_budget", lambda self: 500 * 7000)
    cramped = solve(load_water(), accuracy=1e-6)
    assert (capped.stop_reason, cramped.stop_reason) == ("determinants", "memory")
    for result in (capped, cramped):
        assert result.accuracy_reached is False and result.n_determinants <= 7000
        assert "has not been reached" in result.notes[-1] and "determinants" in result.notes[-1]


def test_auto_turns_to_monte_carlo_and_claims_nothing():
    chain = load("; ".join(f"H 0 0 {1.8 * atom}" for atom in range(16)), references="none")
    result = anqs.solve(chain, accuracy=1e-3, iterations=5, samples=32, threads=1)
    assert (result.method, result.accuracy_reached, result.estimated_error) == ("vmc", False, None)


@pytest.mark.parametrize(
    ("method", "size"), [("sci", 100), ("sci", 3000), ("sci", 25_000), ("anqs", 50), ("anqs", 1000)]
)
def test_the_estimate_is_within_a_factor_of_two_where_a_determinant_leads(method, size):
    settings = {"determinants": size} if method == "sci" else {"samples": size, "iterations": 30}
    result = solve(load_water(), method=method, **settings)
    assert 0.5 < (result.energy - WATER_FCI) / result.estimated_error < 2
    assert result.best_estimate == result.energy - result.estimated_error


@pytest.mark.parametrize("spacing", [1.4, 1.9, 2.5])
@pytest.mark.parametrize("size", [300, 2500, 8000])
def test_a_stretched_chain_gets_no_estimate_that_is_far_too_low(spacing, size):
    chain = load("; ".join(f"H 0 0 {spacing * atom}" for atom in range(10)), references="none")
    result = solve(chain, determinants=size, screening=False)
    if result.estimated_error is None:
        assert any(note.startswith("The error cannot be estimated") for note in result.notes)
    else:
        problem = (chain.integrals.h1, chain.integrals.eri, 10, 10)
        exact = fci.direct_spin0.kernel(*problem, ecore=chain.integrals.core_energy)[0]
        assert 0 < result.energy - exact < 3 * result.estimated_error + 1e-4


def test_the_command_needs_no_torch():
    script = (
        "import sys; from anqs_dist.cli.main import main\n"
        "sys.argv = ['anqs', 'run', 'Li 0 0 0; H 0 0 1.6', '--accuracy', '1e-3', '--device', 'cpu']\n"
        "try: main()\nfinally: print('torch' in sys.modules)"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert (
        "Selected CI" in output
        and "Estimated error: 0.000 mHa; the best estimate meets the accuracy" in output
    )
    assert output.endswith("False\n")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimize_orbitals": True}, "use method=sci"),
        ({"accuracy": 0}, "accuracy"),
        ({"method": "vmc", "optimize_orbitals": True}, "sci"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(anqs.InputError, match=message):
        anqs.solve(load(WATER), **settings)


def test_an_accuracy_finer_than_rounding_is_answered_in_a_space_taken_whole():
    result = solve(load(WATER), method="anqs", accuracy=1e-12, iterations=2)
    assert result.accuracy_reached is False and result.estimated_error < 1e-8
    assert any("good to 1e-05 mHa." in note for note in result.notes)
