"""The fused backflow kernels against the torch code and its autograd, and the chains against |psi|."""

import numpy as np
import pytest
from scipy import stats

from anqs_dist.ansatz.backflow.spec import BackflowAnsatz
from anqs_dist.ansatz.interface import count_parameters
from anqs_dist.ansatz.metropolis import Moves, list_moves
from anqs_dist.bits import pack_bits, pack_integers, unpack_integers
from anqs_dist.kernels.couplings import Draw, prepare_operator
from anqs_dist.kernels.cpu.device import CpuDevice
from tests.dense import list_determinants, make_random_integrals


def make_network(norb, n_particles, width=20, dtype="float64", count=70):
    rng, ansatz = np.random.default_rng(norb), BackflowAnsatz(norb, n_particles, width, dtype)
    parameters = rng.normal(size=count_parameters(ansatz.shapes)) * 0.7 / norb
    ansatz.split(parameters).orbitals[:, -1] *= norb
    ansatz.split(parameters).first[...] *= 2 * norb**0.5
    particles = pack_bits(rng.random((count, 2 * norb)).argsort(axis=1) < n_particles)
    return ansatz, parameters.astype(dtype), particles


def load(wave_function, parameters):
    wave_function.load(parameters)
    return wave_function


def draw_keys(count):
    return np.random.default_rng(1).integers(2**64, size=count, dtype=np.uint64)


@pytest.mark.parametrize(
    ("norb", "n_particles", "width", "dtype"),
    [(2, 1, 3, "float64"), (5, 5, 32, "float64"), (9, 8, 40, "float32"), (35, 19, 20, "float64")],
)
def test_amplitudes_and_gradients_equal_autograds(norb, n_particles, width, dtype):
    ansatz, parameters, particles = make_network(norb, n_particles, width, dtype)
    fused, plain = (load(build(CpuDevice()), parameters) for build in (ansatz.build, ansatz.build_in_torch))
    tolerance = 1e-9 if dtype == "float64" else 3e-3
    np.testing.assert_allclose(fused.evaluate(particles), plain.evaluate(particles), rtol=tolerance)
    coefficients = np.random.default_rng(0).normal(size=len(particles))
    found, expected = (each.compute_gradient(particles, coefficients) for each in (fused, plain))
    np.testing.assert_allclose(found, expected, atol=tolerance * abs(expected).max())
    assert (
        not fused.evaluate(particles[:0]).size
        and not fused.compute_gradient(particles[:0], coefficients[:0]).any()
    )


@pytest.mark.parametrize(("norb", "n_particles"), [(5, 5), (35, 19)])
def test_frozen_ratios_are_the_true_ones_if_there_is_no_backflow(norb, n_particles):
    ansatz, parameters, particles = make_network(norb, n_particles, count=6)
    fused, plain = (load(build(CpuDevice()), parameters) for build in (ansatz.build, ansatz.build_in_torch))
    for found, expected in zip(fused.freeze(particles), plain.freeze(particles), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
    ansatz.split(parameters).channels[:, :-1] = 0
    fused.load(parameters)
    integrals = make_random_integrals(norb, (1, 1))
    sampler = CpuDevice().make_coupling_sampler(
        prepare_operator(integrals.h1, integrals.eri, np.ones(norb), 0)
    )
    couplings = sampler(
        particles, fused.freeze(particles), Draw(draw_keys(6), np.full(6, 1.0), 0.1, 1.0, 0.0)
    )
    ratios = (
        couplings.signs * fused.evaluate(couplings.reached) / fused.evaluate(particles)[couplings.sources]
    )
    assert len(ratios) > 20
    np.testing.assert_allclose(couplings.guesses, ratios, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize(("power", "irreps"), [(2.0, [0, 0, 0, 0]), (1.3, [0, 0, 0, 0]), (2.0, [0, 1, 2, 1])])
def test_chains_follow_the_power_of_psi_within_their_sector(power, irreps):
    ansatz, parameters, _ = make_network(4, 4)
    wave_function, labels = load(ansatz.build(CpuDevice()), parameters), np.repeat(irreps, 2)
    space = [
        each
        for each in list_determinants(4, (2, 2))
        if not np.bitwise_xor.reduce([labels[qubit] for qubit in range(8) if each >> qubit & 1])
    ]
    moves = list_moves(np.eye(4, k=1), np.zeros((4, 4)), np.array(irreps))
    start = pack_integers(space[:1] * 5000, 8)
    walk = wave_function.walk(moves, start, draw_keys(5000), steps=600, power=power)
    counts = np.bincount([space.index(each) for each in unpack_integers(walk.chains)], minlength=len(space))
    weights = abs(wave_function.evaluate(pack_integers(space, 8))) ** power
    assert weights.max() > 10 * weights.min()
    assert stats.chisquare(counts, 5000 * weights / weights.sum()).pvalue > 1e-3


@pytest.mark.parametrize("norb", [5, 33])
def test_a_gpu_walks_and_differentiates_as_the_cpu(cuda_device, norb):
    (ansatz, parameters, particles), xp = make_network(norb, 4, count=20), cuda_device.xp
    on_cpu, on_gpu = (
        load(ansatz.build(CpuDevice()), parameters),
        load(ansatz.build(cuda_device), xp.asarray(parameters)),
    )
    moves, keys = list_moves(*np.ones((2, norb, norb)), np.arange(norb) % 2), draw_keys(20)
    expected = on_cpu.walk(moves, particles, keys, steps=40, power=1.5)
    found = on_gpu.walk(
        Moves(*map(xp.asarray, moves)), xp.asarray(particles), xp.asarray(keys), steps=40, power=1.5
    )
    assert expected.accepted.any()
    np.testing.assert_array_equal(cuda_device.to_host(found.chains), expected.chains)
    for got, wanted in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(cuda_device.to_host(got), wanted, rtol=1e-9)
    gradient = cuda_device.to_host(on_gpu.compute_gradient(xp.asarray(particles), xp.ones(20)))
    np.testing.assert_allclose(gradient, on_cpu.compute_gradient(particles, np.ones(20)), atol=1e-7)
