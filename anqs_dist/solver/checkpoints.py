"""The methods' checkpoints as a store's records, and back. docs/storage.md describes the format."""

from dataclasses import asdict, replace

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.anqs.iteration import Best
from anqs_dist.methods.anqs.sampling import SamplerState
from anqs_dist.methods.anqs.training import TrainingCheckpoint
from anqs_dist.methods.history import COST_COLUMNS, MAIN_COLUMNS, History
from anqs_dist.methods.sci.perturbation import Estimate
from anqs_dist.methods.sci.refinement import Refinement
from anqs_dist.methods.state import SpinControl, State
from anqs_dist.optimize.schedule import Schedule
from anqs_dist.storage.snapshot import Snapshot

# The format's names for the fields of ``SamplerState``.
_SAMPLER_NAMES = {"log_threshold": "log_deadline", "log_last_score": "log_last_time", "cuts": "cuts"}
# The costs are a table of their own, which a store may lack and a reader may ignore.
_TABLES = {"history": MAIN_COLUMNS, "costs": COST_COLUMNS}
_REFINEMENT_VALUES = ("size", "iteration", "rounds_left", "pt2", "extrapolation")


def pack_state(state: State) -> Snapshot:
    """Return what a store keeps of a state."""
    arrays = {"determinants": state.determinants, "coefficients": state.coefficients}
    return Snapshot(arrays, {"energy": state.energy, "s_squared": state.s_squared})


def unpack_state(snapshot: Snapshot) -> State:
    """Undo ``pack_state``."""
    arrays, values = snapshot.arrays, snapshot.values
    return State(arrays["determinants"], arrays["coefficients"], values["energy"], values["s_squared"])


def unpack_estimate(stored: list[float] | None) -> Estimate | None:
    """Return a stored value with its error, if there is one."""
    return Estimate(*stored) if stored else None


def unpack_sector(reference: str, sector: Sector) -> Sector:
    """Return the sector of a stored determinant, in hexadecimal, under the symmetries of ``sector``."""
    return replace(sector, reference=int(reference, 16), settled=True)


def pack_refinement(refinement: Refinement) -> Snapshot:
    """Return what a store keeps of a refinement."""
    state = pack_state(refinement.state)
    return Snapshot(
        state.arrays, state.values | {name: getattr(refinement, name) for name in _REFINEMENT_VALUES}
    )


def unpack_refinement(snapshot: Snapshot) -> Refinement:
    """Undo ``pack_refinement``."""
    size, iteration, rounds_left, *estimates = (snapshot.values[name] for name in _REFINEMENT_VALUES)
    pt2, extrapolation = map(unpack_estimate, estimates)
    return Refinement(unpack_state(snapshot), size, iteration, rounds_left, pt2, extrapolation)


def pack_history(history: History) -> Snapshot:
    """Return its tables, and their columns' names."""
    columns = history.to_columns()
    arrays = {table: np.column_stack([columns[name] for name in names]) for table, names in _TABLES.items()}
    return Snapshot(arrays, {f"{table}_columns": list(names) for table, names in _TABLES.items()})


def unpack_history(snapshot: Snapshot) -> History:
    """Undo ``pack_history``."""
    columns: dict[str, np.ndarray] = {}
    for table in _TABLES.keys() & snapshot.arrays.keys():
        columns.update(zip(snapshot.values[f"{table}_columns"], snapshot.arrays[table].T, strict=True))
    return History(columns)


def pick_arrays(snapshot: Snapshot, prefix: str) -> dict[str, np.ndarray]:
    """Return the arrays whose names have a prefix, under the rest of their names."""
    return {
        name.removeprefix(prefix): each for name, each in snapshot.arrays.items() if name.startswith(prefix)
    }


def pack_training(training: TrainingCheckpoint, best: Best) -> Snapshot:
    """Return what a store keeps of a training that has a best state, as any has after one iteration."""
    state, history = pack_state(best.state), pack_history(training.history)
    arrays = {"parameters": training.parameters, "best.parameters": best.parameters} | history.arrays
    arrays |= {f"optimizer.{name}": array for name, array in training.optimizer.items()}
    arrays |= {f"best.{name}": array for name, array in state.arrays.items()}
    values = {
        "architecture": asdict(training.ansatz.architecture),
        "reference": hex(training.ansatz.sector.reference),
        "spin": {name: getattr(training.spin, name) for name in ("penalty", "target", "gap")},
        "sampler": {stored: getattr(training.sampler, name) for name, stored in _SAMPLER_NAMES.items()},
        "schedule": asdict(training.schedule),
        "best": state.values,
    }
    return Snapshot(arrays, values | history.values)


def unpack_training(snapshot: Snapshot, sector: Sector) -> TrainingCheckpoint:
    """Undo ``pack_training``, given the Hamiltonian's sector."""
    arrays, values = snapshot.arrays, snapshot.values
    shape, parameters = values["architecture"], arrays["parameters"]
    architecture = Architecture(**shape | {"qubit_order": tuple(shape["qubit_order"])})
    sector = unpack_sector(values["reference"], sector)
    return TrainingCheckpoint(
        ansatz=AutoregressiveAnsatz(architecture, sector, parameters.dtype.name),
        parameters=parameters,
        spin=SpinControl(**values["spin"]),
        optimizer=pick_arrays(snapshot, "optimizer."),
        best=Best(
            unpack_state(Snapshot(pick_arrays(snapshot, "best."), values["best"])), arrays["best.parameters"]
        ),
        sampler=SamplerState(**{name: values["sampler"][stored] for name, stored in _SAMPLER_NAMES.items()}),
        schedule=Schedule(**values["schedule"]),
        history=unpack_history(snapshot),
    )
