"""Monte Carlo means against the dense state vector of the same network."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf

import anqs_dist as anqs
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.bits import pack_integers
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.methods.vmc.estimation import Estimation
from anqs_dist.methods.vmc.mean_field import MeanFieldSolver
from anqs_dist.methods.vmc.start import count_particles, start_network
from tests.dense import build_dense_matrix, list_determinants
from tests.molecules import load
from tests.parallel.groups import make_coordinator

CHAIN = "; ".join(f"H 0 {0.3 * (atom % 2)} {1.3 * atom}" for atom in range(5))


def start(hamiltonian, noise, chains=64):
    """Return a network near the mean field, and its dense state."""
    integrals = hamiltonian.integrals
    ansatz = BackflowAnsatz(integrals.norb, sum(count_particles(integrals)), 8, "float64")
    network = start_network(ansatz, integrals, hamiltonian.sector.reference, 0, None)
    parameters = network.parameters + noise * np.random.default_rng(0).normal(size=network.parameters.shape)
    wave_function, determinants = (
        ansatz.build(CpuDevice()),
        list_determinants(integrals.norb, integrals.nelec),
    )
    wave_function.load(parameters)
    packed = pack_integers(determinants, hamiltonian.n_qubits)
    vector = wave_function.evaluate(packed ^ make_string_tables(integrals).complement)
    vector /= np.linalg.norm(vector)
    network = network._replace(parameters=parameters, chains=network.chains.repeat(chains, axis=0))
    return network, packed, vector, vector @ build_dense_matrix(integrals, determinants) @ vector


def estimate(hamiltonian, network, seed, sweeps, coordinator=None):
    estimation = Estimation(network, 0.05, 1.5, seed, 0)
    estimation.advance(coordinator or make_coordinator(1, hamiltonian), sweeps)
    return estimation.conclude(hamiltonian.integrals)


@pytest.mark.parametrize("options", [{}, {"charge": -1}, {"charge": 1, "multiplicity": 3}])
def test_the_means_are_those_of_the_dense_state(options):
    hamiltonian = load(CHAIN, orbitals="local", **options)
    network, packed, vector, energy = start(hamiltonian, 0.03, chains=1024)
    found = estimate(hamiltonian, network, 0, 160)
    listed = anqs.solve(hamiltonian, iterations=1, threads=1, device="cpu")
    dense = replace(listed, determinants=packed, coefficients=vector)
    correlations = dense.compute_spin_correlations()
    assert abs(found.energy - energy) < 4 * found.energy_error < 0.01
    assert abs(found.s_squared - correlations.sum()) < 4 * found.s_squared_error < 0.1
    assert found.spin_correlations.sum() == pytest.approx(found.s_squared)
    np.testing.assert_allclose(found.rdm1s, dense.make_rdm1s(), atol=0.03)
    np.testing.assert_allclose(found.spin_correlations, correlations, atol=0.02)
    assert listed.compute_spin_correlations().sum() == pytest.approx(listed.s_squared, abs=1e-6)


def test_the_error_bar_covers_the_dense_energy_as_often_as_it_should():
    hamiltonian = load(CHAIN, orbitals="local")
    (network, _, _, energy), coordinator = start(hamiltonian, 0.03), make_coordinator(1, hamiltonian)
    estimates = [estimate(hamiltonian, network, seed, 64, coordinator) for seed in range(40)]
    scores = np.array([(each.energy - energy) / each.energy_error for each in estimates])
    print(f"within one error bar: {(abs(scores) < 1).sum()}, within two: {(abs(scores) < 2).sum()}")
    # Of 40, 27 +- 3 should lie within one error bar, and 38 +- 1.3 within two.
    assert 21 <= (abs(scores) < 1).sum() <= 33 and (abs(scores) < 2).sum() >= 35
    assert abs(scores.mean()) < 3 / 40**0.5


def test_the_start_is_pyscfs_broken_symmetry_solution_without_its_triplet():
    atoms = "; ".join(f"H 0 0 {1.8 * atom}" for atom in range(4))
    hamiltonian, neel = load(atoms, orbitals="local"), np.diag([1.0, 0, 1, 0])
    integrals = hamiltonian.integrals
    lowest = MeanFieldSolver(integrals.h1, integrals.eri, (2, 2)).list_solutions()[0]
    expected = scf.UHF(gto.M(atom=atoms, verbose=0)).kernel(np.array([neel, np.eye(4) - neel]))
    assert lowest.energy + integrals.core_energy == pytest.approx(expected, abs=1e-5)
    _, packed, vector, energy = start(hamiltonian, 0)
    dense = replace(anqs.solve(hamiltonian, iterations=1), determinants=packed, coefficients=vector)
    # The Neel state of four spins has S^2 = 2.
    assert dense.compute_spin_correlations().sum() < 0.7 and energy < expected
