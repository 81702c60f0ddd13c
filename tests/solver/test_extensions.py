"""A method and an observable of the user's own, added without a change to the package."""

import os
import signal

import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.bits import pack_integers
from anqs_dist.methods.registry import METHODS
from anqs_dist.methods.run import Run, Stage
from anqs_dist.methods.settings import MethodSettings
from anqs_dist.methods.vmc.projection import Operations
from anqs_dist.parallel.pool import StoppedError, bind
from anqs_dist.storage.snapshot import Snapshot
from tests import dense
from tests.molecules import LIH, load

CHAIN = "; ".join(f"H 0 0 {1.4 * atom}" for atom in range(4))


class GuessSettings(MethodSettings):
    guesses: int = 3


def find_lowest_diagonal(worker, determinants):
    return float(worker.searches.pairs.diagonal(determinants).min())


class GuessRun(Run):
    """The lowest energy among ever more of the sector's determinants."""

    energies = ()

    @property
    def iteration(self):
        return len(self.energies)

    def list_stages(self, execution):
        return [Stage(self.guess)]

    def guess(self, execution):
        determinants = self.hamiltonian.sector.list_determinants()[::-1].copy()
        while self.iteration < self.settings.guesses:
            if execution.stop.is_due():
                raise StoppedError
            step = bind(find_lowest_diagonal, determinants[: 4 ** (self.iteration + 1)])
            self.energies = (*self.energies, min(execution.coordinator.run(step)))
            self.save("guesses", lambda: Snapshot(values={"energies": self.energies}), self.iteration)
            execution.report(anqs.Progress("guess", self.iteration))

    def restore(self, store, status):
        self.energies = store.load_checkpoint("guesses").values["energies"]

    def describe(self):
        return {"energy": self.energies[-1]}


def test_a_new_method_gets_settings_workers_stops_and_a_store(tmp_path, request):
    anqs.register_method("guess", GuessSettings, GuessRun)
    request.addfinalizer(lambda: METHODS.pop("guess"))
    hamiltonian, path = load(LIH, orbitals="canonical"), tmp_path / "run.zarr"
    stopped = anqs.solve(
        hamiltonian,
        method="guess",
        guesses=4,
        out=path,
        callback=lambda _: os.kill(os.getpid(), signal.SIGTERM),
    )
    assert (stopped.method, stopped.iterations, stopped.stop_reason) == ("guess", 1, "signal")
    result = anqs.resume(path)
    assert (result.iterations, result.stop_reason) == (4, "converged")
    assert stopped.energy > result.energy == pytest.approx(hamiltonian.reference_energies["hf"], abs=1e-8)
    assert anqs.load_result(path).to_dict() == result.to_dict()
    with pytest.raises(anqs.InputError, match="guesses"):
        anqs.solve(hamiltonian, method="guess", guesses="many")
    with pytest.raises(anqs.InputError, match="package's own"):
        anqs.register_method("sci", GuessSettings, GuessRun)


class PairHopping:
    """Moves both electrons between the first two orbitals, and counts the pairs in the first."""

    def list_elements(self, occupations):
        pairs = occupations[:, :4:2] + occupations[:, 1:4:2]
        movable = np.flatnonzero(abs(pairs[:, 0] - pairs[:, 1]) == 2)
        reached = occupations[movable]
        reached[:, :4] ^= 1
        return (
            np.concatenate([np.arange(len(occupations)), movable]),
            np.vstack([occupations, reached]),
            np.concatenate([pairs[:, 0] == 2, np.ones(len(movable))]),
        )


def expect_densely(determinants, vector):
    amplitudes = dict(zip(determinants, vector / np.linalg.norm(vector), strict=True))
    return sum(
        value * (value * (x & 3 == 3) + (amplitudes[x ^ 15] if x & 15 in (3, 12) else 0))
        for x, value in amplitudes.items()
    )


def test_a_new_observable_is_summed_or_sampled():
    from anqs_dist.kernels.cpu.device import CpuDevice

    hamiltonian, determinants = load(CHAIN, orbitals="local"), dense.list_determinants(4, (2, 2))
    ground = np.linalg.eigh(dense.build_dense_matrix(hamiltonian.integrals, determinants))[1][:, 0]
    summed = anqs.solve(hamiltonian, method="sci", threads=1).expect(PairHopping())
    assert summed == pytest.approx((expect_densely(determinants, ground), 0), abs=1e-6)

    result = anqs.solve(hamiltonian, method="vmc", samples=256, iterations=40, width=8, threads=1)
    network, particles = result.network.ansatz.build(CpuDevice()), pack_integers(determinants, 8)
    network.load(result.network.parameters)
    group = Operations(result.network.group, np)
    images, signs = group.apply(particles, np.tile(np.arange(group.size), (len(particles), 1)))
    projected = (signs * network.evaluate(images.reshape(-1, 1)).reshape(signs.shape)).sum(axis=1)
    exact = expect_densely(determinants, projected)
    value, error = result.expect(PairHopping())
    assert abs(value - exact) < 4 * error < 0.2 * abs(exact)


def test_an_observable_of_the_wrong_shape_is_refused():
    class Careless:
        def list_elements(self, occupations):
            return np.arange(len(occupations)), occupations[:, :2], np.ones(len(occupations))

    with pytest.raises(anqs.InputError, match="shapes"):
        anqs.solve(load(CHAIN), method="sci", threads=1).expect(Careless())
