import math
from itertools import pairwise

import numpy as np
import pytest

from anqs_dist.ansatz.autoregressive.architecture import Architecture, draw_parameters
from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.hamiltonian.sector import Sector, make_spin_masks
from anqs_dist.kernels.cpu.device import CpuDevice


def build_twins(device, n_qubits=20, qudit_size=4, dtype="float64", skip_forced=True):
    order = tuple(np.random.default_rng(0).permutation(n_qubits).tolist())
    architecture = Architecture(order, qudit_size, 6, skip_forced)
    sector = Sector(n_qubits, 0b111111 % 2**n_qubits, make_spin_masks(n_qubits), (12,))
    ansatz, parameters = AutoregressiveAnsatz(architecture, sector, dtype), draw_parameters(architecture, 0)
    twins = ansatz.build(device), ansatz.build(CpuDevice())
    for twin, xp in zip(twins, (device.xp, np), strict=True):
        twin.load(xp.asarray((2 * parameters).astype(dtype)))
    return architecture, *twins


def find_threshold(network, count):
    return (
        np.sort(network.sample(Span(), key=5, threshold=math.inf, cap=count, learn=False).scores)[-9] * 1.0001
    )


def compare(device, on_gpu, on_cpu, span, threshold, tolerance=1e-10):
    """Check a sample and its gradient, and return the GPU's sample."""
    found, expected = (
        each.sample(span, key=5, threshold=threshold, cap=10**6, learn=True) for each in (on_gpu, on_cpu)
    )
    np.testing.assert_array_equal(device.to_host(found.determinants), expected.determinants)
    np.testing.assert_allclose(device.to_host(found.log_amplitudes), expected.log_amplitudes, atol=tolerance)
    np.testing.assert_allclose(device.to_host(found.scores), expected.scores, rtol=100 * tolerance)
    coefficients = np.random.default_rng(0).normal(size=(len(expected.scores), 2)) @ [1, 1j] / 20
    gradient = device.to_host(on_gpu.compute_gradient(found, device.xp.asarray(coefficients)))
    np.testing.assert_allclose(gradient, on_cpu.compute_gradient(expected, coefficients), atol=tolerance)
    return found


@pytest.mark.parametrize(
    ("n_qubits", "qudit_size", "dtype", "skip_forced"),
    [(20, 6, "float32", True), (70, 5, "float64", False), (20, 2, "float64", True)],
)
def test_sample_and_gradient_equal_the_cpus(cuda_device, n_qubits, qudit_size, dtype, skip_forced):
    _, on_gpu, on_cpu = build_twins(cuda_device, n_qubits, qudit_size, dtype, skip_forced)
    tolerance = 1e-4 if dtype == "float32" else 1e-10
    compare(cuda_device, on_gpu, on_cpu, Span(), find_threshold(on_cpu, 300), tolerance)


def test_spans_share_a_sample_out(cuda_device):
    architecture, on_gpu, on_cpu = build_twins(cuda_device)
    threshold = find_threshold(on_cpu, 300)
    whole = on_cpu.sample(Span(), key=5, threshold=threshold, cap=10**6, learn=False).determinants
    cuts = [None, [0] * 5, *architecture.split_qudits(whole[[1, 100, 100, 101]]).tolist(), [15] * 5, None]
    parts = [compare(cuda_device, on_gpu, on_cpu, Span(*pair), threshold) for pair in pairwise(cuts)]
    assert [len(part.scores) for part in parts] == [0, 1, 99, 0, 1, len(whole) - 101, 0]


def test_little_memory_makes_blocks_and_recomputes_activations(cuda_device, monkeypatch):
    _, on_gpu, on_cpu = build_twins(cuda_device)
    monkeypatch.setattr(cuda_device, "free_bytes", lambda: 200_000)
    blocks = compare(cuda_device, on_gpu, on_cpu, Span(), find_threshold(on_cpu, 300)).tree.levels
    assert max(len(block.prefixes.rows) for block in blocks) < 25
    assert {block.activations is None for block in blocks} == {False, True}


@pytest.mark.parametrize("room", [200_000, 10**9])
def test_a_cap_keeps_the_lowest_scores(cuda_device, monkeypatch, room):
    _, on_gpu, on_cpu = build_twins(cuda_device)
    monkeypatch.setattr(cuda_device, "free_bytes", lambda: room)
    found, expected = (
        each.sample(Span(), key=5, threshold=math.inf, cap=100, learn=False) for each in (on_gpu, on_cpu)
    )
    scores = np.sort(cuda_device.to_host(found.scores))
    np.testing.assert_allclose(scores[:98], np.sort(expected.scores)[:98], rtol=1e-8)
    assert len(scores) < 600
