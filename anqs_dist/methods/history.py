"""One row of figures for each iteration."""

import time
from collections.abc import Mapping

import numpy as np

from anqs_dist.parallel.coordinator import Costs
from anqs_dist.storage.snapshot import Snapshot

STAGES = ("sample", "energy", "target", "gradient", "update")
MAIN_COLUMNS = (
    *("iteration", "energy", "seconds"),
    *(f"{stage}_seconds" for stage in STAGES),
    *("serial_seconds", "ipr", "s_squared"),
    *("n_determinants", "n_pairs", "n_network_rows", "workers", "bytes_moved"),
)
COST_COLUMNS = ("bytes_exchanged", "checkpoint_bytes", "coordinator_cpu_seconds", "worker_cpu_seconds")
COLUMNS = (*MAIN_COLUMNS, *COST_COLUMNS, "variance")
# In a store the costs and the variance have tables of their own, which it may lack and a reader may ignore.
_TABLES = {"history": MAIN_COLUMNS, "costs": COST_COLUMNS, "variances": ("variance",)}


class StageClock:
    """Splits a worker's time after sampling into the other stages."""

    def __init__(self) -> None:
        self.stages = dict.fromkeys(STAGES[1:], 0.0)
        self._last = time.perf_counter()

    def finish(self, stage: str) -> None:
        """Book the time since the last call to this stage."""
        before, self._last = self._last, time.perf_counter()
        self.stages[stage] += self._last - before


class History:
    """A growing table of float64, with NaN for what was not measured. It may start from columns by name."""

    def __init__(self, columns: Mapping[str, np.ndarray] | None = None) -> None:
        columns = columns or {}
        self._length = len(columns.get("iteration", ()))
        self._rows = np.full((self._length + 256, len(COLUMNS)), np.nan)
        for name in set(columns) & set(COLUMNS):
            self._rows[: self._length, COLUMNS.index(name)] = columns[name]

    def __len__(self) -> int:
        return self._length

    def copy(self) -> "History":
        """Return a history that grows apart from this one."""
        return History(self.to_columns())

    def get_last(self, name: str) -> float:
        """Return a figure of the last iteration, or 0 before the first."""
        return self.get(name, self._length) if self._length else 0.0

    def get_previous(self, name: str) -> float:
        """Return a figure of the last iteration but one, or 0 if there is none."""
        return self.get(name, self._length - 1) if self._length > 1 else 0.0

    def get(self, name: str, iteration: int) -> float:
        """Return a figure of an iteration, counted from 1."""
        return float(self._rows[iteration - 1, COLUMNS.index(name)])

    def add_checkpoint(self, costs: Costs) -> None:
        """Charge the last iteration for fetching a checkpoint from the workers."""
        row = self._rows[self._length - 1]
        row[COLUMNS.index("checkpoint_bytes")] += costs.bytes_moved
        row[COLUMNS.index("coordinator_cpu_seconds")] += costs.coordinator_cpu_seconds
        row[COLUMNS.index("worker_cpu_seconds")] += costs.worker_cpu_seconds

    def append(
        self, *, duration: float, stages: dict[str, float], costs: Costs, **figures: float | None
    ) -> None:
        """Add the next iteration.

        Args:
            duration: Its seconds by the clock.
            stages: The seconds of each of ``STAGES``.
            costs: Its traffic and CPU time.
            **figures: Those of the other columns that were measured.
        """
        figures |= {f"{stage}_seconds": seconds for stage, seconds in stages.items()} | costs._asdict()
        figures |= {
            "iteration": self._length + 1,
            "seconds": self.get_last("seconds") + duration,
            "serial_seconds": duration - costs.waited_seconds,
            "checkpoint_bytes": 0,
        }
        if self._length == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._rows[self._length] = [figures.get(name) for name in COLUMNS]  # None becomes NaN.
        self._length += 1

    def to_columns(self) -> dict[str, np.ndarray]:
        """Return a copy of each column, by name."""
        return {name: self._rows[: self._length, place].copy() for place, name in enumerate(COLUMNS)}

    def pack(self) -> Snapshot:
        """Return its tables, and their columns' names."""
        columns = self.to_columns()
        arrays = {
            table: np.column_stack([columns[name] for name in names]) for table, names in _TABLES.items()
        }
        return Snapshot(arrays, {f"{table}_columns": list(names) for table, names in _TABLES.items()})

    @classmethod
    def unpack(cls, snapshot: Snapshot) -> "History":
        """Undo ``pack``."""
        columns: dict[str, np.ndarray] = {}
        for table in _TABLES.keys() & snapshot.arrays.keys():
            columns.update(zip(snapshot.values[f"{table}_columns"], snapshot.arrays[table].T, strict=True))
        return cls(columns)
