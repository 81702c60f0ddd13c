"""The state of a network in training, and the step that advances it."""

import time
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.spec import Ansatz
from anqs_dist.cluster.tuning import tune_torch
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.anqs.iteration import Measurement, measure_network
from anqs_dist.methods.anqs.sampling import SamplerState
from anqs_dist.methods.history import History
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.optimize.optimizers import Adam, Optimizer, Soap
from anqs_dist.optimize.reconfiguration import reconfigure_gradient
from anqs_dist.optimize.schedule import Schedule
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.solver.settings import Settings
from anqs_dist.storage.snapshot import Snapshot
from anqs_dist.threads import Team

# Iterations over which progress is judged. The energy gradient is much slower than the teacher.
_WINDOWS = {"teacher": 25, "energy": 500}


@dataclass(frozen=True)
class Best:
    """The network's best state so far, and the parameters that gave it."""

    state: State
    parameters: np.ndarray


class Training:
    """Everything that the next iteration depends on. The workers hold none of it."""

    def __init__(self, ansatz: Ansatz, parameters: np.ndarray, spin: SpinControl, settings: Settings) -> None:
        self.ansatz, self.parameters, self.spin, self.settings = ansatz, parameters, spin, settings
        self.optimizer: Optimizer = (Soap if settings.optimizer == "soap" else Adam)(
            ansatz.architecture, ansatz.dtype
        )
        self.sampler, self.schedule, self.history = SamplerState(), Schedule(), History()
        self.best: Best | None = None
        self._own_network = ansatz.build_network("cpu") if settings.sr_samples else None

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return len(self.history)

    def expect_iterations(self) -> int:
        """Return the number of iterations in all that convergence will probably take at least."""
        return self.iteration + self.schedule.count_remaining(length=_WINDOWS[self.settings.update])

    def step(self, coordinator: Coordinator) -> dict[str, float]:
        """Do one iteration and return its row of the history. If it fails, nothing has changed."""
        settings, iteration = self.settings, self.iteration + 1
        began, waited, traffic = time.perf_counter(), coordinator.waited, coordinator.pool.bytes_moved
        measured = coordinator.attempt(
            lambda: measure_network(
                coordinator,
                self.ansatz,
                self.parameters,
                self.sampler,
                settings,
                iteration=iteration,
                penalty=self.spin.penalty,
            )
        )
        batch = measured.batch
        state = State(batch.determinants, batch.amplitudes, measured.energy, measured.s_squared)
        if self.best is None or self.spin.rank(state) < self.spin.rank(self.best.state):
            self.best = Best(state, self.parameters)
        self._update(measured, iteration, coordinator.team)
        self.sampler = measured.sampler
        if settings.count_samples(iteration) == settings.samples:
            length = _WINDOWS[settings.update]
            self.schedule.record(self.spin.penalise(state), tolerance=settings.tolerance, length=length)
        measured.clock.finish("update")
        duration = time.perf_counter() - began
        return self.history.append(
            energy=state.energy,
            duration=duration,
            serial_seconds=duration - (coordinator.waited - waited),
            stages=measured.clock.stages,
            ipr=state.ipr,
            s_squared=state.s_squared,
            n_determinants=len(batch.determinants),
            n_pairs=measured.n_pairs,
            n_network_rows=sum(batch.row_counts),
            workers=coordinator.n_workers,
            bytes_moved=coordinator.pool.bytes_moved - traffic,
        )

    def _update(self, measured: Measurement, iteration: int, team: Team) -> None:
        settings, gradient = self.settings, measured.gradient
        rate = settings.learning_rate
        if settings.learning_rate_decay:
            rate *= self.schedule.compute_decay(iteration)
        if self._own_network is not None and iteration <= (settings.sr_until or iteration):
            batch = measured.batch
            likeliest = np.argsort(-np.abs(batch.amplitudes), kind="stable")[: settings.sr_samples]
            with tune_torch():
                self._own_network.load(self.parameters)
                gradient = reconfigure_gradient(self._own_network, batch.determinants[likeliest], gradient)
        gradient = gradient / max(1.0, float(np.linalg.norm(gradient)))
        self.parameters = self.parameters - rate * self.optimizer.compute_step(gradient, iteration, team)

    def pack(self) -> Snapshot:
        """Return a checkpoint."""
        if self.best is None:
            raise ValueError("there is nothing to checkpoint before the first iteration")
        best = self.best.state.pack()
        arrays = {
            "parameters": self.parameters,
            "history": self.history.table,
            "best.parameters": self.best.parameters,
        }
        arrays |= {f"optimizer.{name}": array for name, array in self.optimizer.state.items()}
        arrays |= {f"best.{name}": array for name, array in best.arrays.items()}
        values: dict[str, Any] = {
            "architecture": asdict(self.ansatz.architecture),
            "reference": hex(self.ansatz.sector.reference),
            "spin": asdict(self.spin),
            "sampler": asdict(self.sampler),
            "schedule": asdict(self.schedule),
            "history_columns": list(self.history.columns),
            "best": best.values,
        }
        return Snapshot(arrays, values)

    @classmethod
    def unpack(cls, checkpoint: Snapshot, sector: Sector, settings: Settings) -> "Training":
        """Go on from a checkpoint."""
        arrays, values = checkpoint.arrays, checkpoint.values
        shape = values["architecture"]
        architecture = Architecture(**shape | {"qubit_order": tuple(shape["qubit_order"])})
        sector = replace(sector, reference=int(values["reference"], 16), settled=True)
        ansatz = Ansatz(architecture, sector, settings.dtype)
        training = cls(ansatz, arrays["parameters"], SpinControl(**values["spin"]), settings)
        for name, array in training.optimizer.state.items():
            array[...] = arrays[f"optimizer.{name}"]
        training.sampler, training.schedule = (
            SamplerState(**values["sampler"]),
            Schedule(**values["schedule"]),
        )
        training.history = History(values["history_columns"], arrays["history"])
        best = {
            name.removeprefix("best."): array for name, array in arrays.items() if name.startswith("best.")
        }
        training.best = Best(State.unpack(Snapshot(best, values["best"])), best["parameters"])
        return training
