"""Whole short runs with ``device="cuda"``."""

import numpy as np
import pytest

import anqs_dist
from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from tests.dense import build_dense_matrix, list_determinants, make_random_integrals
from tests.paulis import build_pauli_matrix, draw_terms
from tests.simulated_gpu.counts import CALLS, WAITS

INTEGRALS = make_random_integrals(6, (3, 3))
SINGLET = Hamiltonian.from_integrals(INTEGRALS.h1, INTEGRALS.eri, 6, multiplicity=1)
SHORT = {"samples": 150, "iterations": 4, "width": 8, "dtype": "float64", "threads": 1}


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"determinants": 250, "pt2": True},
        {"pairs": "trie", "dtype": "float32"},
        {"preset": "paper", "sr_samples": 10, "pairs": "batch"},
        {"preset": "paper", "sr_samples": 0, "pairs": "terms", "local_energy": "full"},
    ],
    ids=["default", "refined", "float32", "paper", "full"],
)
def test_a_run_equals_the_cpus(cuda_device, settings):
    on_gpu, on_cpu = (anqs_dist.solve(SINGLET, device=name, **SHORT | settings) for name in ("cuda", "cpu"))
    tolerance = 1e-3 if "dtype" in settings else 1e-7
    assert on_gpu.network_energy == pytest.approx(on_cpu.network_energy, abs=tolerance)
    assert on_gpu.energy == pytest.approx(on_cpu.energy, abs=100 * tolerance)
    assert on_gpu.pt2_correction == pytest.approx(on_cpu.pt2_correction, abs=100 * tolerance)


def test_sampling_with_replacement(cuda_device):
    result = anqs_dist.solve(SINGLET, device="cuda", sampler="adaptive", **SHORT)
    exact = anqs_dist.solve(SINGLET, device="cpu", **SHORT | {"samples": 400})
    assert exact.energy - 1e-8 <= result.energy <= result.network_energy + 1e-8


def test_a_complex_qubit_hamiltonian(cuda_device):
    terms = draw_terms(5, 20, seed=0)
    result = anqs_dist.solve(build_qubit_hamiltonian(terms), device="cuda", **SHORT)
    assert result.energy == pytest.approx(np.linalg.eigvalsh(build_pauli_matrix(terms, 5))[0], abs=1e-7)


def test_local_energies_leave_the_pairs_on_the_gpu(cuda_device):
    determinants = list_determinants(6, (3, 3))
    amplitudes = np.exp(1j * np.arange(len(determinants)))
    energies = anqs_dist.local_energies(SINGLET, pack_integers(determinants, 12), amplitudes, device="cuda")
    expected = build_dense_matrix(SINGLET.integrals, determinants) @ amplitudes / amplitudes
    np.testing.assert_allclose(energies, expected, rtol=0, atol=1e-10)
    if traffic := getattr(cuda_device.xp, "traffic", None):  # Only the simulation counts it.
        assert traffic["to_host"] < 2 * amplitudes.nbytes


@pytest.mark.parametrize("cuda_device", ["simulated"], indirect=True)
def test_an_iteration_makes_few_calls_and_waits(cuda_device):
    """The counts grow with the levels of the network, here two, and not with the batch."""
    totals = []

    def record(progress):
        totals.append((CALLS.total(), WAITS.total()))

    anqs_dist.solve(SINGLET, device="cuda", callback=record, screening=False, **SHORT | {"iterations": 12})
    calls, waits = np.median(np.diff(totals[-8:-1], axis=0), axis=0)
    assert 50 < calls <= 100 + 2 * 18 and 2 < waits <= 9 + 2
