"""Calls as a program written for the release makes them, checked against PySCF."""

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, mcscf, scf

import anqs_dist as anqs
from tests.release.helpers import RELEASE
from tests.release.record import WATER, stop_at

CHAIN = "H 0 0 0; H 0 0 0.9; H 0 0 1.9; H 0 0 3.0"
SMALL = {"samples": 100, "iterations": 3, "width": 4, "qudit_size": 4}


@pytest.fixture(scope="module")
def mean_field():
    return scf.RHF(gto.M(atom=CHAIN, verbose=0)).run()


@pytest.fixture(scope="module")
def exact(mean_field):
    return fci.FCI(mean_field).kernel()[0]


@pytest.fixture(scope="module")
def result(mean_field):
    return anqs.solve(anqs.Hamiltonian.from_pyscf(mean_field), **SMALL)


def test_a_run_is_stopped_resumed_and_refined(tmp_path, exact):
    path = tmp_path / "run.zarr"
    hamiltonian = anqs.load_hamiltonian(CHAIN)
    settings = RELEASE["settings"]["default"] | SMALL | {"samples": 8}
    steps = []
    with anqs.open_cluster(workers=None, cluster=None, scheduler=None, device="cpu", threads=1) as cluster:
        assert {name: getattr(cluster, name) for name in RELEASE["cluster"]} == RELEASE["cluster"]
        stopped = anqs.solve(
            hamiltonian, client=cluster, out=path, callback=stop_at("training", 2), **settings
        )
        resumed = anqs.resume(path, iterations=4, client=cluster, time_limit=1e5, callback=steps.append)
    refined = anqs.refine(path, determinants=100, pt2=True, device="cpu", threads=1, callback=steps.append)

    assert (stopped.stop_reason, stopped.iterations) == ("signal", 2)
    assert (resumed.stop_reason, resumed.iterations) == ("iterations", 4)
    assert refined.energy + refined.pt2_correction == pytest.approx(exact, abs=1e-8)
    assert anqs.load_result(path).energy == refined.energy
    assert {"training", "subspace", "refinement", "pt2"} <= {step.stage for step in steps}
    last = [step for step in steps if step.stage == "training"][-1]
    assert isinstance(last, anqs.Progress)
    stage, done, total, energy, expected = last
    assert (stage, done, total, energy) == ("training", 4, 4, resumed.history["energy"][-1])
    assert expected == last.expected


def test_a_result_has_its_attributes_and_properties(result, exact):
    assert isinstance(result, anqs.Result)
    assert all(hasattr(result, name) for name in RELEASE["names"]["Result"]["attributes"])
    assert result.determinants.dtype == np.uint64
    assert result.determinants.shape == (result.n_determinants, 1)
    assert result.energy == pytest.approx(exact, abs=1e-8)

    dm1, dm2 = result.make_rdm12()
    integrals = result.hamiltonian.integrals
    energy = integrals.core_energy + np.vdot(integrals.h1, dm1) + np.vdot(integrals.eri, dm2) / 2
    assert energy == pytest.approx(exact, abs=1e-8)
    (dm1a, dm1b), (dm2aa, dm2ab, dm2bb) = result.make_rdm12s()
    assert np.allclose(dm2aa + dm2ab + dm2ab.transpose(2, 3, 0, 1) + dm2bb, dm2)
    assert np.allclose(result.make_rdm1s(), (dm1a, dm1b))
    assert np.allclose(result.make_rdm1(), dm1)
    assert np.allclose(result.compute_natural_occupations(), np.linalg.eigvalsh(dm1)[::-1])
    assert np.allclose(result.compute_dipole(unit="debye"), 2.541746 * result.compute_dipole(unit="au"))
    (leading,) = result.list_leading_determinants(count=1)
    assert tuple(leading) == ("2200", leading.coefficient, leading.weight)


@pytest.mark.parametrize("pairs", ["auto", "strings", "terms", "batch", "trie"])
def test_local_energies_of_an_eigenstate_are_its_energy(result, exact, pairs):
    heavy = np.abs(result.coefficients) > 1e-9
    coefficients = result.coefficients[heavy]
    local = anqs.local_energies(
        result.hamiltonian, result.determinants[heavy], coefficients, pairs=pairs, threads=1
    )
    assert np.abs((local - exact) * coefficients).max() < 1e-4


def test_a_hamiltonian_is_made_from_packed_integrals(mean_field, exact):
    orbitals = mean_field.mo_coeff
    h1 = orbitals.T @ mean_field.get_hcore() @ orbitals
    eri = ao2mo.full(mean_field.mol, orbitals)
    hamiltonian = anqs.Hamiltonian.from_integrals(h1, eri, (2, 2), mean_field.energy_nuc(), multiplicity=1)
    assert anqs.solve(hamiltonian, **SMALL).energy == pytest.approx(exact, abs=1e-8)


def test_a_geometry_takes_every_option():
    hamiltonian = anqs.load_hamiltonian(
        WATER,
        basis="sto-3g",
        charge=1,
        multiplicity=2,
        unit="angstrom",
        frozen_core=True,
        active_space=(5, 5),
        orbitals="canonical",
        irrep="B1",
        electrons=9,
        references=["fci"],
    )
    assert (hamiltonian.n_qubits, hamiltonian.irrep) == (10, "B1")
    assert anqs.solve(hamiltonian, **SMALL).energy == pytest.approx(
        hamiltonian.reference_energies["fci"], abs=1e-8
    )


def test_the_solver_serves_a_casci(mean_field, exact):
    casci = mcscf.CASCI(mean_field, 4, 4)
    casci.fcisolver = anqs.FCISolver(mean_field.mol, device="cpu", threads=1, any_spin=False, **SMALL)
    assert casci.kernel()[0] == pytest.approx(exact, abs=1e-8)
    assert casci.ci.to_dense().shape == (6, 6)
    assert casci.fcisolver.n_trainings == 1
    assert isinstance(casci.fcisolver.result, anqs.Result)


def test_bad_input_raises_an_input_error(result):
    with pytest.raises(anqs.InputError):
        anqs.solve(result.hamiltonian, samples=0)
