import math

import numpy as np
import pytest
import torch

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.fused import functions
from anqs_dist.ansatz.autoregressive.fused.network import FusedNetwork
from anqs_dist.ansatz.autoregressive.initial import draw_parameters
from anqs_dist.ansatz.autoregressive.samplers import GumbelSampler, Span
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.ansatz.autoregressive.tree import compute_gradient, grow_tree
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize(("n_qubits", "qudit_size", "width"), [(20, 6, 64), (70, 5, 9), (5, 8, 1)])
@pytest.mark.parametrize("skip_forced", [False, True])
def test_sample_amplitudes_and_gradient_equal_torchs(
    dtype, tolerance, n_qubits, qudit_size, width, skip_forced
):
    rng = np.random.default_rng(0)
    architecture = Architecture(tuple(rng.permutation(n_qubits).tolist()), qudit_size, width, skip_forced)
    ansatz = Ansatz(
        architecture, Sector(n_qubits, 0b111111 % 2**n_qubits, make_spin_masks(n_qubits), (12,)), dtype
    )
    parameters = (2 * draw_parameters(architecture, 0)).astype(dtype)
    plain, fused = ansatz.build_network("cpu"), FusedNetwork(architecture, ansatz.masks, dtype=dtype)
    plain.load(parameters)
    fused.load(parameters)
    race = {"key": 5, "deadline": math.inf, "cap": 400, "span": Span()}
    expected, found = (
        grow_tree(plain, GumbelSampler(plain, **race)),
        fused.grow_tree(GumbelSampler(fused, **race)),
    )
    np.testing.assert_array_equal(found.determinants.view(np.int64), expected.determinants)
    np.testing.assert_allclose(found.log_amplitudes, expected.log_amplitudes, atol=tolerance, rtol=0)
    assert (found.n_rows, found.n_prefixes) == (expected.n_rows, expected.n_prefixes)

    coefficients = rng.normal(size=(len(found.determinants), 2)) @ [1, 1j] / 20
    gradient = compute_gradient(plain, expected, torch.tensor(coefficients))
    np.testing.assert_allclose(fused.compute_gradient(found, coefficients), gradient, atol=tolerance, rtol=0)


def test_tanh_in_single_precision():
    values = np.concatenate([np.linspace(-12, 12, 10_001), [1e-9, 1e30, -1e30]]).astype(np.float32)
    found = values[None].copy()
    functions.activate(found, np.zeros_like(values))
    np.testing.assert_allclose(found[0], np.tanh(values.astype(float)), atol=3e-7, rtol=0)
