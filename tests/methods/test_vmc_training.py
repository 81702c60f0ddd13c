from dataclasses import replace

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.methods.vmc import sampler
from anqs_dist.methods.vmc.control import Control
from anqs_dist.methods.vmc.training import VmcCheckpoint, VmcTraining
from anqs_dist.solver.result import make_result
from tests.molecules import load
from tests.parallel.groups import make_coordinator, run_on

CHAIN = "; ".join(f"H 0 0 {1.4 * atom}" for atom in range(4))
SHORT = {"method": "vmc", "samples": 21, "iterations": 30, "dtype": "float64", "width": 8}


def solve_on(coordinator, hamiltonian):
    return make_result(run_on(coordinator, hamiltonian, **SHORT))


def check_same(found, expected):
    """The guesses are summed in float32."""
    np.testing.assert_allclose(found.history["energy"], expected.history["energy"], atol=1e-5, rtol=0)
    assert found.energy == pytest.approx(expected.energy, abs=1e-5)
    np.testing.assert_allclose(found.make_rdm1(), expected.make_rdm1(), atol=1e-5)


@pytest.mark.parametrize(("workers", "threads"), [(3, 1), (1, 3), (13, 1)])
def test_the_noise_depends_on_neither_workers_nor_threads(monkeypatch, workers, threads):
    monkeypatch.setattr(sampler, "_CHAINS_PER_THREAD", 4)
    hamiltonian = load(CHAIN, orbitals="local")
    found = solve_on(make_coordinator(workers, hamiltonian, threads=threads), hamiltonian)
    assert set(found.history["workers"]) == {workers}
    check_same(found, solve_on(make_coordinator(1, hamiltonian), hamiltonian))


def test_a_gpu_takes_the_same_steps(cuda_device):
    settings = SHORT | {"iterations": 4}
    check_same(
        *(anqs.solve(load(CHAIN, orbitals="local"), device=name, **settings) for name in ("cuda", "cpu"))
    )


@pytest.fixture(scope="module")
def trained():
    hamiltonian = load(CHAIN, orbitals="local")
    run = run_on(make_coordinator(1, hamiltonian), hamiltonian, **SHORT | {"samples": 64, "iterations": 100})
    return hamiltonian, run.settings, run.training


def train_on(trained, state, iterations):
    hamiltonian, settings, checkpoint = trained
    longer = settings.model_copy(update={"iterations": 100 + iterations})
    method = VmcTraining(replace(checkpoint, state=state), longer)
    coordinator = make_coordinator(1, hamiltonian)
    while not method.is_finished():
        method.advance(coordinator)
    return method.collect(coordinator, recover=True)


@pytest.mark.parametrize("noise", [1.0, np.nan])
def test_a_wrecked_network_goes_back_and_takes_smaller_steps(trained, noise):
    hamiltonian, _, checkpoint = trained
    state = checkpoint.state
    wrecked = state.parameters + noise * np.random.default_rng(0).normal(size=state.parameters.shape)
    ended = train_on(trained, replace(state, parameters=wrecked), 80)
    assert (state.control.setbacks, ended.state.control.setbacks) == (0, 1)
    energy = ended.history.to_columns()["energy"][-20:].mean()
    assert energy == pytest.approx(hamiltonian.reference_energies["fci"], abs=5e-3)


def test_a_stuck_chain_is_shaken_loose(trained):
    state = trained[2].state
    ended = train_on(trained, replace(state, waits=1e4 * (np.arange(64) % 32 == 1)), 2)
    assert (state.control.restarts, ended.state.control.restarts) == (0, 2)
    assert ended.state.waits.max() < 10


def test_a_checkpoint_takes_any_number_of_chains(trained):
    assert VmcCheckpoint.begin(trained[2].network, 100, Control()).state.chains.shape == (100, 1)


def test_the_rate_settles_where_steps_have_the_wanted_length():
    control, length = Control(), 0.0
    for _ in range(40):
        length = 50 * control.choose_rate(0.1, last_change=length)
    assert length == pytest.approx(0.1, rel=1e-3)
