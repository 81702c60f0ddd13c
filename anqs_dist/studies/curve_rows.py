"""The rows of a curve's table: their columns, and how they are read from its store."""

from collections.abc import Mapping
from itertools import count, takewhile
from typing import Any

from anqs_dist.chemistry.options import REFERENCE_METHODS
from anqs_dist.storage.store import Store
from anqs_dist.studies.records import Row, load_values
from anqs_dist.studies.states import Sketch, follow_states

METHOD_NAMES = {"hf": "HF", "cisd": "CISD", "ccsd": "CCSD", "ccsd_t": "CCSD(T)", "fci": "FCI"}
_REFERENCES = ("hf", *REFERENCE_METHODS)
_FIGURES = (
    *("energy", "network_energy", "subspace_energy", "refined_energy", "pt2_correction", "pt2_error"),
    *("extrapolated_energy", "extrapolation_error", "s_squared", "ipr", "irrep", "n_qubits"),
    *("n_determinants", "iterations", "converged", "seconds", "iteration_seconds"),
)
_ERRORS = ("energy_error", "estimated_error", "best_estimate", "best_estimate_error", "accuracy_reached")
_PLACES = ("geometry", "unit", "hamiltonian", "record")
RESERVED_NAMES = frozenset({"seed", "status", *_FIGURES, *_REFERENCES, *_PLACES, "notes"})
"""The columns whose names no scanned coordinate may take. Any other becomes ``result.NAME``."""
# The column ``root_K_NAME`` of each root K, by the key of the result that lists it.
_ROOT_FIGURES = {
    "energy": "energies",
    "irrep": "root_irreps",
    "s_squared": "root_s_squared",
    "estimated_error": "root_estimated_errors",
    "pt2_correction": "root_pt2_corrections",
    "oscillator_strength": "oscillator_strengths",
}


def label_values(values: Mapping[str, Any]) -> str:
    """Write named values as ``r = 1.2, seed = 0``."""
    return ", ".join(
        f"{name} = {value:.10g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in values.items()
    )


def get_figure(row: Row, name: str) -> Any:
    """Return a figure of a point's result, also if a coordinate has taken its column's name."""
    return row.get(f"result.{name}", row.get(name))


def find_best_seed(seeds: list[Row]) -> Row:
    """Return the row of lowest energy among those of one point."""
    return min(seeds, key=lambda row: row["energy"])


def list_names(points: list[Row], key: str) -> list[str]:
    """Return the names of the ``coordinates``, or of the ``swept`` settings, of a stored plan's points."""
    return list(dict.fromkeys(name for point in points for name in point[key]))


def list_roots(row: Row) -> list[Row]:
    """Return the figures of each root of a point, with its number as ``root``; nothing if it has only one."""
    numbers = takewhile(lambda number: get_figure(row, f"root_{number}_energy") is not None, count())
    return [
        {"root": number}
        | {name: get_figure(row, f"root_{number}_{name}") for name in ("state", *_ROOT_FIGURES)}
        for number in numbers
    ]


def read_rows(store: Store, points: list[Row]) -> tuple[list[Row], dict[str, Sketch]]:
    """Return a row for each point of a stored plan and, by record, the sketches of any several roots."""
    failures = load_values(store, "failures") or {}
    names = {point[key] for point in points for key in ("record", "references_record")}
    names |= {point["guide"] for point in points if point.get("guide")}
    records: dict[str | None, Row] = {}
    sketches: dict[str, Sketch] = {}
    for name in sorted(names):
        if record := store.salvage(name):
            records[name] = record.values
            if "roots.coefficients" in record.arrays:
                sketches[name] = record.arrays
    n_roots = max((len(each["roots.coefficients"]) for each in sketches.values()), default=0)
    swept = list_names(points, "swept")
    rows = [
        _make_row(point, swept, records, failures)
        | _give_way(
            _spread_roots(records[point["record"]] if point["record"] in sketches else {}, n_roots), point
        )
        for point in points
    ]
    return rows, sketches


def _make_row(point: Row, swept: list[str], records: dict[str | None, Row], failures: dict[str, str]) -> Row:
    result = records.get(point["record"], {})
    references = records.get(point["references_record"], {})
    guide = records.get(point.get("guide"), {})
    errors = [failures[point[key]] for key in ("record", "references_record") if point[key] in failures]
    status = "failed" if errors else "done" if result and references else "missing"
    notes = [*errors, *guide.get("notes", []), *references.get("notes", []), *result.get("notes", [])]
    return (
        point["coordinates"]
        | {name: point["swept"].get(name) for name in swept}
        | {"seed": point["seed"], "status": status}
        | {name: result.get(name) for name in _FIGURES}
        | {name: references.get("energies", {}).get(name) for name in _REFERENCES}
        | {name: point[name] for name in _PLACES}
        | point["swept"]  # What was asked for stands, where a result has the same name.
        | {"notes": " | ".join(dict.fromkeys(notes))}
        | _give_way(
            {name: result.get(name) for name in (*_ERRORS, "method") if name not in point["swept"]}, point
        )
    )


def _give_way(figures: Row, point: Row) -> Row:
    return {
        f"result.{name}" if name in point["coordinates"] else name: each for name, each in figures.items()
    }


def _spread_roots(result: Row, n_roots: int) -> Row:
    """Return the columns of so many roots. Until the states are followed, each root is its own state."""
    lists = {"state": range(len(result.get("energies", ())))} | {
        name: result.get(key, ()) for name, key in _ROOT_FIGURES.items()
    }
    return {
        f"root_{number}_{name}": values[number] if number < len(values) else None
        for number in range(n_roots)
        for name, values in lists.items()
    }


def label_states(rows: list[Row], sketches: dict[str, Sketch]) -> None:
    """Write into one curve's rows which state each root is."""
    if rows := [row for row in rows if row["record"] in sketches]:
        for row, states in zip(rows, follow_states([sketches[row["record"]] for row in rows]), strict=True):
            for number, state in enumerate(states):
                name = f"root_{number}_state"
                row[f"result.{name}" if f"result.{name}" in row else name] = state
