"""What a curve's store holds, as rows and as curves."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import count, takewhile
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anqs_dist.chemistry.options import REFERENCE_METHODS
from anqs_dist.storage.store import Store
from anqs_dist.studies.records import Row, StudyResult, load_plan, load_values
from anqs_dist.studies.shape import Minimum, find_kinks, find_minimum
from anqs_dist.studies.states import Crossing, Sketch, find_crossings, follow_states

METHOD_NAMES = {"hf": "HF", "cisd": "CISD", "ccsd": "CCSD", "ccsd_t": "CCSD(T)", "fci": "FCI"}
_REFERENCES = ("hf", *REFERENCE_METHODS)
_FIGURES = (
    *("energy", "network_energy", "subspace_energy", "refined_energy", "pt2_correction", "pt2_error"),
    *("extrapolated_energy", "extrapolation_error", "s_squared", "ipr", "irrep", "n_qubits"),
    *("n_determinants", "iterations", "converged", "seconds", "iteration_seconds"),
)
_ERRORS = (
    "energy_error",
    "estimated_error",
    "best_estimate",
    "best_estimate_error",
    "accuracy_reached",
    "method",
)
_PLACES = ("geometry", "unit", "hamiltonian", "record")
RESERVED_NAMES = frozenset({"seed", "status", *_FIGURES, *_REFERENCES, *_PLACES, "notes", *_ERRORS}) - {
    "method"
}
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


@dataclass(frozen=True)
class Series:
    """The finished points that differ only along the study's axis and in their seeds.

    Attributes:
        values: The other coordinates and swept settings, which they share.
        points: For each place on the axis, in rising order, the row of each seed.
        minimum: Of the lowest ``energy`` at each place, if the axis is a coordinate and there is a well.
        kinks: For each place that breaks the curve's smoothness, how far its energy is off.
        states: With several roots, each followed state's figures at each place that it has, by the best seed.
    """

    values: dict[str, Any]
    points: dict[float, list[Row]]
    minimum: Minimum | None
    kinks: dict[float, float]
    states: dict[int, dict[float, Row]] = field(default_factory=dict)

    @property
    def crossings(self) -> list[Crossing]:
        """Where two followed states change their order."""
        states = self.states.items()
        return find_crossings(
            {state: {x: root["energy"] for x, root in roots.items()} for state, roots in states}
        )


@dataclass(frozen=True, kw_only=True)
class CurveResult(StudyResult):
    """Each row is a point.

    Attributes:
        coordinates: The names of the scanned coordinates.
        angles: Those that are angles.
        swept: The names of the swept settings.
    """

    coordinates: list[str]
    angles: list[str]
    swept: list[str]

    @cached_property
    def axis(self) -> str:
        """The first coordinate that varies, else the first numeric setting that does, else the seed."""
        for name in (*self.coordinates, *self.swept, "seed"):
            values = [row[name] for row in self.rows]
            if all(type(value) in (int, float) for value in values) and len(set(values)) > 1:
                return name
        return [*self.coordinates, "seed"][0]

    @cached_property
    def reference(self) -> str | None:
        """What errors are measured against: FCI, or CCSD(T) if more points have it."""
        counts = {name: sum(row[name] is not None for row in self.rows) for name in ("fci", "ccsd_t")}
        return max(counts, key=counts.__getitem__) if any(counts.values()) else None

    @cached_property
    def series(self) -> list[Series]:
        """The curves: one for each combination of whatever varies beside the axis and the seed."""
        others = [name for name in (*self.coordinates, *self.swept) if name != self.axis]
        varying = [name for name in others if len({str(row[name]) for row in self.rows}) > 1]
        groups: dict[str, tuple[Row, list[Row]]] = {}
        for row in self.rows:
            values = {name: row[name] for name in varying if row[name] is not None}
            if row["status"] == "done":
                groups.setdefault(label_values(values), (values, []))[1].append(row)
        return [self._make_series(*group) for group in groups.values()]

    def to_dict(self) -> dict[str, Any]:
        """Return the JSON object of the command line."""
        curves = [
            {
                "values": series.values,
                "minimum": series.minimum and asdict(series.minimum),
                "kinks": [{"position": place, "offset": offset} for place, offset in series.kinks.items()],
                "crossings": [crossing._asdict() for crossing in series.crossings],
            }
            for series in self.series
        ]
        return super().to_dict() | {"axis": self.axis, "reference": self.reference, "curves": curves}

    def _make_series(self, values: Row, rows: list[Row]) -> Series:
        points: dict[float, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row[self.axis]):
            points.setdefault(row[self.axis], []).append(row)
        states: dict[int, dict[float, Row]] = {}
        for position, seeds in points.items():
            for root in list_roots(min(seeds, key=lambda row: row["energy"])):
                states.setdefault(root["state"], {})[position] = root
        formulas = {tuple(atom.split()[0] for atom in row["geometry"].split(";")) for row in rows}
        if self.axis not in self.coordinates or len(formulas) > 1:
            return Series(values, points, None, {}, states)
        positions = np.array(list(points), dtype=float)
        energies = np.array([min(row["energy"] for row in seeds) for seeds in points.values()])
        is_length = self.axis not in (*self.angles, "frame") and positions[0] > 0
        # The lowest energy has a true kink where two states cross.
        has_crossing = sum(any(root["root"] == 0 for root in roots.values()) for roots in states.values()) > 1
        kinks = {} if has_crossing else find_kinks(positions, energies, is_length=is_length)
        minimum = find_minimum(
            np.delete(positions, list(kinks)), np.delete(energies, list(kinks)), is_length=is_length
        )
        offsets = {list(points)[place]: kinks[place] for place in sorted(kinks)}
        return Series(values, points, minimum, offsets, states)


def list_roots(row: Row) -> list[Row]:
    """Return the figures of each root of a point, with its number as ``root``; nothing if it has only one."""
    numbers = takewhile(lambda number: row.get(f"root_{number}_energy") is not None, count())
    return [
        {"root": number} | {name: row[f"root_{number}_{name}"] for name in ("state", *_ROOT_FIGURES)}
        for number in numbers
    ]


def load_curve(path: str | PathLike[str]) -> CurveResult:
    """Return the study that was last run in a store, as far as it has come. It may still be running."""
    with Store.open(Path(path), "curve") as store:
        plan, failures = load_plan(store), load_values(store, "failures") or {}
        points = plan["points"]
        names = {point[key] for point in points for key in ("record", "references_record")}
        names |= {point["guide"] for point in points if point.get("guide")}
        records: dict[str, Row | None] = {}
        sketches: dict[str, Sketch] = {}
        for name in sorted(names):
            record = store.salvage(name)
            records[name] = record.values if record else None
            if record and "roots.coefficients" in record.arrays:
                sketches[name] = record.arrays
    n_roots = max((len(each["roots.coefficients"]) for each in sketches.values()), default=0)
    coordinates, swept = (
        list(dict.fromkeys(name for point in points for name in point[key]))
        for key in ("coordinates", "swept")
    )
    rows = []
    for point in points:
        result, references = records[point["record"]], records[point["references_record"]]
        errors = [failures[point[key]] for key in ("record", "references_record") if point[key] in failures]
        status = "failed" if errors else "done" if result and references else "missing"
        result, references = result or {}, references or {}
        guide = records.get(point.get("guide")) or {}
        notes = dict.fromkeys(
            [*errors, *guide.get("notes", []), *references.get("notes", []), *result.get("notes", [])]
        )
        rows.append(
            point["coordinates"]
            | {name: point["swept"].get(name) for name in swept}
            | {"seed": point["seed"], "status": status}
            | {name: result.get(name) for name in _FIGURES}
            | {name: references.get("energies", {}).get(name) for name in _REFERENCES}
            | {name: point[name] for name in _PLACES}
            | point["swept"]  # What was asked for stands, where a result has the same name.
            | {"notes": " | ".join(notes)}
            | {
                name: result.get(name)
                for name in _ERRORS
                if name not in point["swept"] | point["coordinates"]
            }
            | _spread_roots(result if point["record"] in sketches else {}, n_roots)
        )
    curve = CurveResult(
        title=plan["title"], rows=rows, coordinates=coordinates, angles=plan["angles"], swept=swept
    )
    if sketches and curve.axis in coordinates:
        for series in curve.series:
            _label_states([row for seeds in series.points.values() for row in seeds], sketches)
    return replace(curve)  # Its series are to be made from the labelled rows.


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


def _label_states(rows: list[Row], sketches: dict[str, Sketch]) -> None:
    """Write into one curve's rows which state each root is."""
    if rows := [row for row in rows if row["record"] in sketches]:
        for row, states in zip(rows, follow_states([sketches[row["record"]] for row in rows]), strict=True):
            row.update({f"root_{number}_state": state for number, state in enumerate(states)})
