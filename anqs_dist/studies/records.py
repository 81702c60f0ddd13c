"""The store of a study: its latest plan, and every result so far, named by a hash of what it depends on."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anqs_dist.storage.snapshot import DamagedError, Snapshot
from anqs_dist.storage.store import Store

Row = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class StudyResult:
    """A study, as far as it has come.

    Attributes:
        rows: One for each point, with the columns of the CSV. ``status`` is done, failed or missing.
        stop_reason: ``signal`` or ``time_limit`` if the call that returned this was cut short, else None.
        files: The CSV and the plot that it wrote.
    """

    title: str
    rows: list[Row]
    stop_reason: str | None = None
    files: tuple[Path, ...] = ()

    def count(self, status: str) -> int:
        """Return the number of points that are done, failed or missing."""
        return sum(row["status"] == status for row in self.rows)

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON object of the command line."""
        return {
            "title": self.title,
            **{status: self.count(status) for status in ("done", "failed", "missing")},
            "stop_reason": self.stop_reason,
            "files": [str(path) for path in self.files],
            "points": self.rows,
        }


def open_study(path: Path, kind: str, plan: dict[str, Any]) -> Store:
    """Make a store or take over an earlier one, for writing. Results that the plan has dropped are kept."""
    records = {"plan": Snapshot(values=plan), "failures": Snapshot()}
    if not os.path.lexists(path):
        return Store.create(path, kind, {}, records=records)
    store = Store.open(path, kind, write=True)
    for name, snapshot in records.items():
        store.save(name, snapshot)
    return store


def choose_store(study: str | os.PathLike[str], out: str | os.PathLike[str] | None) -> Path:
    """Return ``out``, or else a store named after the study in the working directory."""
    return Path(f"{Path(study).stem}.zarr" if out is None else out)


def load_plan(store: Store) -> dict[str, Any]:
    """Return the plan with which the study was last run."""
    if (plan := load_values(store, "plan")) is None:
        raise DamagedError(f"{store.path} has lost its list of points; run the study again to restore it")
    return plan


def load_values(store: Store, name: str) -> dict[str, Any] | None:
    """As ``Store.salvage``, for the values alone."""
    return record.values if (record := store.salvage(name)) else None


def save_failure(store: Store, name: str, cause: str) -> None:
    """Note why a record could not be made. It is tried again when the study is next run."""
    store.save("failures", Snapshot(values=(load_values(store, "failures") or {}) | {name: cause}))
