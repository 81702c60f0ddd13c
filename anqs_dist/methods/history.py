"""One row of figures for each iteration."""

import math
from collections.abc import Sequence

import numpy as np

STAGES = ("sample", "energy", "target", "gradient", "update")
COLUMNS = (
    *("iteration", "energy", "seconds"),
    *(f"{stage}_seconds" for stage in STAGES),
    *(
        "serial_seconds",
        "ipr",
        "s_squared",
        "n_determinants",
        "n_pairs",
        "n_network_rows",
        "workers",
        "bytes_moved",
    ),
)


class History:
    """A growing table of float64, with NaN for what was not measured."""

    columns = COLUMNS

    def __init__(self, columns: Sequence[str] = (), table: np.ndarray | None = None) -> None:
        self._length = 0 if table is None else len(table)
        self._rows = np.full((self._length + 256, len(COLUMNS)), np.nan)
        if table is not None:
            self._rows[: len(table), [COLUMNS.index(name) for name in columns]] = table

    def __len__(self) -> int:
        return self._length

    @property
    def table(self) -> np.ndarray:
        """Shape ``(iterations, columns)``."""
        return self._rows[: self._length]

    @property
    def seconds(self) -> float:
        """The time that all iterations took."""
        return float(self.table[-1, COLUMNS.index("seconds")]) if self._length else 0.0

    def append(
        self, *, duration: float, stages: dict[str, float], **figures: float | None
    ) -> dict[str, float]:
        """Add the next iteration, and return its row."""
        figures |= {f"{stage}_seconds": seconds for stage, seconds in stages.items()}
        figures |= {"iteration": self._length + 1, "seconds": self.seconds + duration}
        row = {name: math.nan if (figure := figures[name]) is None else figure for name in COLUMNS}
        if self._length == len(self._rows):
            self._rows = np.concatenate([self._rows, self._rows])
        self._rows[self._length] = list(row.values())
        self._length += 1
        return row

    def to_columns(self) -> dict[str, np.ndarray]:
        """Return a copy of each column, by name."""
        return {name: self.table[:, place].copy() for place, name in enumerate(COLUMNS)}
