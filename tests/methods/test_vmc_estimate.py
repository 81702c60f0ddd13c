"""Monte Carlo means against the dense state vector of the same network."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import gto, scf

import anqs_dist as anqs
from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.tables import make_string_tables
from anqs_dist.methods.vmc.estimation import Estimation, Plan
from anqs_dist.methods.vmc.mean_field import MeanFieldSolver
from anqs_dist.methods.vmc.network import count_particles
from anqs_dist.methods.vmc.projection import Operations, choose_group, list_symmetries
from anqs_dist.methods.vmc.sampler import Sampling
from anqs_dist.methods.vmc.start import start_network
from anqs_dist.methods.vmc.state import SampledState
from tests.dense import build_dense_matrix, list_determinants
from tests.molecules import load
from tests.parallel.groups import make_coordinator

CHAIN = "; ".join(f"H 0 {0.3 * (atom % 2)} {1.3 * atom}" for atom in range(5))


def start(hamiltonian, noise, chains=64, *, is_projected=False):
    """Return a network near the mean field, and its dense state."""
    integrals = hamiltonian.integrals
    ansatz = BackflowAnsatz(integrals.norb, sum(count_particles(integrals)), 8, "float64")
    network = start_network(ansatz, integrals, hamiltonian.sector.reference, 0)
    parameters = network.parameters + noise * np.random.default_rng(0).normal(size=network.parameters.shape)
    wave_function, determinants = (
        ansatz.build(CpuDevice()),
        list_determinants(integrals.norb, integrals.nelec),
    )
    wave_function.load(parameters)
    packed, matrix = (
        pack_integers(determinants, hamiltonian.n_qubits),
        build_dense_matrix(integrals, determinants),
    )
    particles, group = packed ^ make_string_tables(integrals).complement, None
    vector = wave_function.evaluate(particles)
    if is_projected:
        symmetries = list_symmetries(integrals)
        turned = build_operations(symmetries, particles) @ vector / (vector @ vector)
        group = choose_group(integrals, symmetries, turned @ vector, turned @ matrix @ vector)
        projector = build_operations(group, particles).mean(axis=0)
        assert len(group) > 1 and np.allclose(projector @ projector, projector)
        vector = projector @ vector
    vector /= np.linalg.norm(vector)
    network = network._replace(
        parameters=parameters, chains=network.chains.repeat(chains, axis=0), group=group
    )
    energy = vector @ matrix @ vector
    return network, packed, vector, (energy, np.sum((matrix @ vector - energy * vector) ** 2))


def build_operations(operations, particles):
    """Return each one's dense matrix."""
    places = {each: place for place, each in enumerate(unpack_integers(particles))}
    numbers = np.tile(np.arange(len(operations)), (len(particles), 1))
    images, signs = Operations(operations, np).apply(particles, numbers)
    matrices = np.zeros((len(operations), len(particles), len(particles)))
    for number, matrix in enumerate(matrices):
        columns = [places[each] for each in unpack_integers(images[:, number])]
        matrix[np.arange(len(particles)), columns] = signs[:, number]
    return matrices


def estimate(hamiltonian, network, energy, seed, sweeps, coordinator=None):
    estimation = Estimation(network, Plan(Sampling(1.2, 0.05, spin_weight=0.05), (seed,), energy + 0.02))
    estimation.advance(coordinator or make_coordinator(1, hamiltonian), sweeps)
    return SampledState(hamiltonian, estimation, estimation.conclude(hamiltonian.integrals))


def make_ring(nelec):
    """Some orbitals have the opposite sign, so that the symmetries change signs."""
    hopping, repulsion, signs = (
        -np.roll(np.eye(5), 1, axis=0),
        np.zeros((5,) * 4),
        np.array([1, -1, 1, 1, -1]),
    )
    repulsion[(np.arange(5),) * 4] = 2
    return anqs.Hamiltonian.from_integrals((hopping + hopping.T) * np.outer(signs, signs), repulsion, nelec)


@pytest.mark.parametrize(("nelec", "size"), [((2, 2), 20), ((2, 1), 10), ((4, 3), 10)])
def test_the_symmetries_of_a_ring_commute_with_its_dense_matrix(nelec, size):
    integrals, determinants = make_ring(nelec).integrals, list_determinants(5, nelec)
    particles = pack_integers(determinants, 10) ^ make_string_tables(integrals).complement
    matrix, operations = (
        build_dense_matrix(integrals, determinants),
        build_operations(list_symmetries(integrals), particles),
    )
    assert len(operations) == size and np.array_equal(operations[0], np.eye(len(matrix)))
    np.testing.assert_allclose(operations @ matrix, matrix @ operations, atol=1e-12)


def score(found, expected, errors):
    """Return the deviations in error bars, of all elements that are not fixed by symmetry."""
    is_sampled = errors > 1e-6
    np.testing.assert_allclose(found[~is_sampled], expected[~is_sampled], atol=1e-5)
    return (found - expected)[is_sampled] / errors[is_sampled]


@pytest.mark.parametrize(
    ("options", "is_projected"),
    [
        ({}, False),
        ({"charge": -1}, False),
        ({"charge": 1, "multiplicity": 3}, False),
        ({}, True),
        ({"charge": -1}, True),
    ],
)
def test_the_means_are_those_of_the_dense_state(options, is_projected):
    hamiltonian = load(CHAIN, orbitals="local", **options)
    network, packed, vector, (energy, variance) = start(hamiltonian, 0.03, 1024, is_projected=is_projected)
    state = estimate(hamiltonian, network, energy, 0, 60)
    listed, found = anqs.solve(hamiltonian, method="sci", threads=1, device="cpu"), state.estimate
    dense = replace(listed, determinants=packed, coefficients=vector)
    correlations = dense.compute_spin_correlations()
    assert abs(found.energy - energy) < 4 * found.energy_error < 0.01
    assert abs(found.variance - variance) < 4 * found.variance_error < 0.15 * variance
    assert abs(found.s_squared - correlations.sum()) < 4 * found.s_squared_error < 0.1

    expected, sampled = dense.make_densities() | {"spin_correlations": correlations}, state.name_densities()
    scores = [score(sampled[name], each, sampled[f"{name}_error"]) for name, each in expected.items()]
    scores.append(score(found.rdm1s, np.array(dense.make_rdm1s()), state.estimate_error(lambda each: each)))
    scores.append(score(found.spin_correlations, correlations, state.measure_spin_correlations()[1]))
    # Errors from 16 groups follow Student's distribution: 67% within one error bar, and 94% within two.
    scores = abs(np.concatenate(scores))
    assert 0.5 < (scores < 1).mean() < 0.82 and (scores < 2).mean() > 0.85 and scores.max() < 7
    assert max(sampled[f"{name}_error"].max() for name in expected) < 0.02


def test_the_error_bars_cover_the_dense_values_as_often_as_they_should():
    hamiltonian = load(CHAIN, orbitals="local")
    (network, _, _, (energy, variance)), coordinator = (
        start(hamiltonian, 0.03),
        make_coordinator(1, hamiltonian),
    )
    estimates = [estimate(hamiltonian, network, energy, seed, 64, coordinator).estimate for seed in range(60)]
    for name, exact in (("energy", energy), ("variance", variance)):
        scores = np.array(
            [(getattr(each, name) - exact) / getattr(each, f"{name}_error") for each in estimates]
        )
        # Of 60, 41 +- 3.6 should lie within one error bar, and 57 +- 1.6 within two.
        assert 32 <= (abs(scores) < 1).sum() <= 50 and (abs(scores) < 2).sum() >= 52
        assert abs(scores.mean()) < 3.5 / 60**0.5


def test_the_start_is_pyscfs_broken_symmetry_solution_without_its_triplet():
    atoms = "; ".join(f"H 0 0 {1.8 * atom}" for atom in range(4))
    hamiltonian, neel = load(atoms, orbitals="local"), np.diag([1.0, 0, 1, 0])
    integrals = hamiltonian.integrals
    lowest = MeanFieldSolver(integrals.h1, integrals.eri, (2, 2)).list_solutions()[0]
    expected = scf.UHF(gto.M(atom=atoms, verbose=0)).kernel(np.array([neel, np.eye(4) - neel]))
    assert lowest.energy + integrals.core_energy == pytest.approx(expected, abs=1e-5)
    _, packed, vector, (energy, _) = start(hamiltonian, 0)
    dense = replace(anqs.solve(hamiltonian, iterations=1), determinants=packed, coefficients=vector)
    # The Neel state of four spins has S^2 = 2.
    assert dense.compute_spin_correlations().sum() < 0.7 and energy < expected
