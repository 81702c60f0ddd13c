import math

import numpy as np
import pytest

from anqs_dist.ansatz.autoregressive.architecture import Architecture, draw_parameters
from anqs_dist.ansatz.autoregressive.fused import activate
from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.kernels.cpu.device import CpuDevice


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-11), ("float32", 1e-4)])
@pytest.mark.parametrize(("n_qubits", "qudit_size", "width"), [(20, 6, 64), (70, 5, 9), (5, 8, 1)])
@pytest.mark.parametrize("skip_forced", [False, True])
def test_sample_amplitudes_and_gradient_equal_torchs(
    dtype, tolerance, n_qubits, qudit_size, width, skip_forced
):
    rng = np.random.default_rng(0)
    architecture = Architecture(tuple(rng.permutation(n_qubits).tolist()), qudit_size, width, skip_forced)
    ansatz = AutoregressiveAnsatz(
        architecture, Sector(n_qubits, 0b111111 % 2**n_qubits, make_spin_masks(n_qubits), (12,)), dtype
    )
    parameters = (2 * draw_parameters(architecture, 0)).astype(dtype)
    plain, fused = ansatz.build_in_torch(CpuDevice()), ansatz.build(CpuDevice())
    plain.load(parameters)
    fused.load(parameters)
    expected, found = (
        each.sample(Span(), key=5, threshold=math.inf, cap=400, learn=True) for each in (plain, fused)
    )
    np.testing.assert_array_equal(found.determinants, expected.determinants)
    np.testing.assert_allclose(found.log_amplitudes, expected.log_amplitudes, atol=tolerance, rtol=0)
    assert (found.tree.n_rows, found.tree.n_prefixes) == (expected.tree.n_rows, expected.tree.n_prefixes)
    asked = np.concatenate(
        [found.determinants[::-3], found.determinants[:5] ^ np.uint64(1), found.determinants[:5]]
    )
    np.testing.assert_allclose(fused.evaluate(asked), plain.evaluate(asked), atol=tolerance, rtol=0)

    coefficients = rng.normal(size=(len(found.determinants), 2)) @ [1, 1j] / 20
    gradient = plain.compute_gradient(expected, coefficients)
    np.testing.assert_allclose(fused.compute_gradient(found, coefficients), gradient, atol=tolerance, rtol=0)


def test_tanh_in_single_precision():
    values = np.concatenate([np.linspace(-12, 12, 10_001), [1e-9, 1e30, -1e30]]).astype(np.float32)
    found = values[None].copy()
    activate(found, np.zeros_like(values))
    np.testing.assert_allclose(found[0], np.tanh(values.astype(float)), atol=3e-7, rtol=0)
