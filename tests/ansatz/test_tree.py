import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.evaluation import evaluate_amplitudes
from anqs_dist.ansatz.autoregressive.samplers import GumbelSampler, Span
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.ansatz.autoregressive.tree import compute_gradient, grow_tree
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from tests.ansatz.networks import compute_log_amplitudes, list_sector, make_network


def grow(network, cap=10**6):
    return grow_tree(network, GumbelSampler(network, key=1, deadline=math.inf, cap=cap, span=Span()))


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.data(), st.integers(1, 9), st.integers(1, 6), st.booleans())
def test_the_masks_give_exactly_the_sector_and_a_normalised_state(data, n_qubits, qudit_size, counted):
    words = st.integers(0, 2**n_qubits - 1)
    counts = make_spin_masks(n_qubits) if counted else ()
    sector = Sector(n_qubits, data.draw(words), counts, tuple(data.draw(st.lists(words, max_size=3))))
    ansatz = Ansatz(
        Architecture(tuple(data.draw(st.permutations(range(n_qubits)))), qudit_size, 3, counted),
        sector,
        "float64",
    )
    tree = grow(ansatz.build_network("cpu"))
    assert sorted(tree.determinants[:, 0].tolist()) == list_sector(sector)[:, 0].tolist()
    assert ansatz.masks.size == len(tree.determinants)
    assert float((2 * tree.log_amplitudes.real).exp().sum()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("qudit_size", [1, 4, 6])
@pytest.mark.parametrize("skip_forced", [False, True])
def test_amplitudes_and_gradients_equal_autograds(qudit_size, skip_forced):
    ansatz, network, parameters = make_network(qudit_size=qudit_size, skip_forced=skip_forced)
    tree = grow(network, cap=15)
    leaf = torch.tensor(parameters, requires_grad=True)
    moduli, phases = compute_log_amplitudes(ansatz, leaf, tree.determinants.numpy().view(np.uint64))
    torch.testing.assert_close(
        tree.log_amplitudes, torch.complex(moduli, phases).detach(), atol=1e-12, rtol=0
    )

    coefficients = torch.randn(
        len(moduli), dtype=torch.complex128, generator=torch.Generator().manual_seed(0)
    )
    (coefficients.real @ moduli + coefficients.imag @ phases).backward()
    torch.testing.assert_close(compute_gradient(network, tree, coefficients), leaf.grad, atol=1e-12, rtol=0)


def test_evaluating_given_determinants():
    _, network, _ = make_network()
    tree = grow(network)
    expected = torch.zeros(1024, dtype=torch.complex128)
    expected[tree.determinants[:, 0]] = tree.log_amplitudes.exp()
    asked = torch.randint(1024, (3000, 1), generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(evaluate_amplitudes(network, asked), expected[asked[:, 0]])


def test_256_qubits():
    ansatz, network, _ = make_network(256, 6, reference=2**9 - 1)
    tree = grow(network, cap=50)
    determinants = tree.determinants.numpy().view(np.uint64)
    assert ansatz.sector.contains(determinants).all()
    assert determinants.any(axis=0).all()
    torch.testing.assert_close(
        evaluate_amplitudes(network, tree.determinants).abs().log(), tree.log_amplitudes.real
    )


@pytest.mark.parametrize(("qudit_size", "count"), [(1, 317_048), (4, 97_128), (6, 91_648), (8, 148_224)])
def test_the_papers_parameter_counts_on_30_qubits(qudit_size, count):
    assert Architecture(tuple(range(30)), qudit_size).n_parameters == count
