import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.kernels.cpu.device import CpuDevice
from tests.ansatz.networks import compute_log_amplitudes, list_sector, make_network


def grow(network, cap=10**6):
    return network.sample(Span(), key=1, threshold=math.inf, cap=cap, learn=True)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.data(), st.integers(1, 9), st.integers(1, 6), st.booleans())
def test_the_masks_give_exactly_the_sector_and_a_normalised_state(data, n_qubits, qudit_size, counted):
    words = st.integers(0, 2**n_qubits - 1)
    counts = make_spin_masks(n_qubits) if counted else ()
    sector = Sector(n_qubits, data.draw(words), counts, tuple(data.draw(st.lists(words, max_size=3))))
    ansatz = AutoregressiveAnsatz(
        Architecture(tuple(data.draw(st.permutations(range(n_qubits)))), qudit_size, 3, counted),
        sector,
        "float64",
    )
    leaves = grow(ansatz.build_in_torch(CpuDevice()))
    assert sorted(leaves.determinants[:, 0].tolist()) == list_sector(sector)[:, 0].tolist()
    assert ansatz.masks.size == len(leaves.determinants)
    assert np.exp(2 * leaves.log_amplitudes.real).sum() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("qudit_size", [1, 4, 6])
@pytest.mark.parametrize("skip_forced", [False, True])
def test_amplitudes_and_gradients_equal_autograds(qudit_size, skip_forced):
    ansatz, network, parameters = make_network(qudit_size=qudit_size, skip_forced=skip_forced)
    leaves = grow(network, cap=15)
    leaf = torch.tensor(parameters, requires_grad=True)
    moduli, phases = compute_log_amplitudes(ansatz, leaf, leaves.determinants)
    np.testing.assert_allclose(
        leaves.log_amplitudes, torch.complex(moduli, phases).detach(), atol=1e-12, rtol=0
    )

    coefficients = torch.randn(
        len(moduli), dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    (coefficients.real @ moduli + coefficients.imag @ phases).backward()
    np.testing.assert_allclose(
        network.compute_gradient(leaves, coefficients.numpy()), leaf.grad, atol=1e-12, rtol=0
    )


def test_evaluating_given_determinants():
    _, network, _ = make_network()
    leaves = grow(network)
    expected = np.zeros(1024, complex)
    expected[leaves.determinants[:, 0]] = np.exp(leaves.log_amplitudes)
    asked = np.random.default_rng(0).integers(1024, size=(3000, 1), dtype=np.uint64)
    np.testing.assert_allclose(network.evaluate(asked), expected[asked[:, 0]])


def test_256_qubits():
    ansatz, network, _ = make_network(256, 6, reference=2**9 - 1)
    leaves = grow(network, cap=50)
    determinants = leaves.determinants
    assert ansatz.sector.contains(determinants).all()
    assert determinants.any(axis=0).all()
    np.testing.assert_allclose(np.log(np.abs(network.evaluate(determinants))), leaves.log_amplitudes.real)


@pytest.mark.parametrize(("qudit_size", "count"), [(1, 317_048), (4, 97_128), (6, 91_648), (8, 148_224)])
def test_the_papers_parameter_counts_on_30_qubits(qudit_size, count):
    assert Architecture(tuple(range(30)), qudit_size).n_parameters == count
