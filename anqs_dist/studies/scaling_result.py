"""What a scaling study's store holds."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from anqs_dist.methods.history import COST_COLUMNS, STAGES
from anqs_dist.storage.store import Store
from anqs_dist.studies.records import Row, StudyResult, load_plan, load_values

MEANS = (
    *(f"{stage}_seconds" for stage in STAGES),
    *("serial_seconds", "n_determinants", "n_pairs", "bytes_moved"),
    *(*COST_COLUMNS, "critical_path_seconds"),
)
_FIGURES = (
    *("n_qubits", "iteration_seconds", "fastest_seconds", "slowest_seconds", *MEANS),
    *(
        "coordinator_peak_bytes",
        "worker_peak_bytes",
        "total_peak_bytes",
        "network_energy",
        "threads",
        "device",
    ),
)


@dataclass(frozen=True, kw_only=True)
class ScalingResult(StudyResult):
    """A scaling study, as far as it has come.

    Its figures are means over the timed iterations. Medians would hide the optimiser's periodic work.

    Attributes:
        title: That of the study, with any overrides.
        rows: A dictionary for each case, with the columns of the CSV; docs/studies.md describes them all.
            Among them are ``molecule``, ``samples``, ``workers``, ``status`` and ``iteration_seconds``.
            ``speedup`` compares samples per second with those of the fewest workers, and ``efficiency``
            divides that by the ratio of the workers.
        is_weak: Whether the samples grow in proportion to the workers.
        stop_reason: ``signal`` or ``time_limit`` if the call that returned this was cut short, else None.
        files: The CSV and the plot that it wrote.
    """

    is_weak: bool


def load_scaling(path: str | PathLike[str]) -> ScalingResult:
    """Return the study that was last run in a store, as far as it has come.

    Raises:
        InputError: If the path is not the store of a scaling study.
    """
    rows: list[Row] = []
    with Store.open(Path(path), "scaling") as store:
        plan, failures = load_plan(store), load_values(store, "failures") or {}
        for case in plan["cases"]:
            values, failure = load_values(store, case["record"]) or {}, failures.get(case["record"], "")
            rows.append(
                {"molecule": case["molecule"], "samples": case["samples"]}
                | {"workers": values.get("workers", case["workers"])}
                | {"status": "failed" if failure else "done" if values else "missing"}
                | {name: values.get(name) for name in _FIGURES}
                | dict.fromkeys(
                    ("speedup", "efficiency", "critical_path_speedup", "critical_path_efficiency")
                )
                | {"record": case["record"], "notes": failure}
            )
    _add_speedups(rows, is_weak=plan["is_weak"])
    return ScalingResult(title=plan["title"], rows=rows, is_weak=plan["is_weak"])


def _add_speedups(rows: list[Row], *, is_weak: bool) -> None:
    """Compare samples per second, by the clock and on the critical path, with those of the fewest workers."""
    bases: dict[object, Row] = {}
    for row in rows:
        if row["status"] == "done" and row["workers"]:
            base = bases.setdefault((row["molecule"], is_weak or row["samples"]), row)
            for prefix, seconds in (("", "iteration_seconds"), ("critical_path_", "critical_path_seconds")):
                if base[seconds] and row[seconds]:
                    speedup = base[seconds] / row[seconds] * row["samples"] / base["samples"]
                    row[f"{prefix}speedup"] = speedup
                    row[f"{prefix}efficiency"] = speedup * base["workers"] / row["workers"]
