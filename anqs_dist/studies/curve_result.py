"""What a curve's store holds, as rows and as curves."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anqs_dist.chemistry.options import REFERENCE_METHODS
from anqs_dist.storage.store import Store
from anqs_dist.studies.records import Row, StudyResult, load_plan, load_values
from anqs_dist.studies.shape import Minimum, find_kinks, find_minimum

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
RESERVED_NAMES = frozenset({"seed", "status", *_FIGURES, *_REFERENCES, *_PLACES, "notes", *_ERRORS})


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
    """

    values: dict[str, Any]
    points: dict[float, list[Row]]
    minimum: Minimum | None
    kinks: dict[float, float]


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
            }
            for series in self.series
        ]
        return super().to_dict() | {"axis": self.axis, "reference": self.reference, "curves": curves}

    def _make_series(self, values: Row, rows: list[Row]) -> Series:
        points: dict[float, list[Row]] = {}
        for row in sorted(rows, key=lambda row: row[self.axis]):
            points.setdefault(row[self.axis], []).append(row)
        formulas = {tuple(atom.split()[0] for atom in row["geometry"].split(";")) for row in rows}
        if self.axis not in self.coordinates or len(formulas) > 1:
            return Series(values, points, None, {})
        positions = np.array(list(points), dtype=float)
        energies = np.array([min(row["energy"] for row in seeds) for seeds in points.values()])
        is_length = self.axis not in (*self.angles, "frame") and positions[0] > 0
        kinks = find_kinks(positions, energies, is_length=is_length)
        minimum = find_minimum(
            np.delete(positions, list(kinks)), np.delete(energies, list(kinks)), is_length=is_length
        )
        return Series(values, points, minimum, {list(points)[place]: kinks[place] for place in sorted(kinks)})


def load_curve(path: str | PathLike[str]) -> CurveResult:
    """Return the study that was last run in a store, as far as it has come. It may still be running."""
    with Store.open(Path(path), "curve") as store:
        plan, failures = load_plan(store), load_values(store, "failures") or {}
        points = plan["points"]
        names = {point[key] for point in points for key in ("record", "references_record")}
        names |= {point["guide"] for point in points if point.get("guide")}
        records = {name: load_values(store, name) for name in sorted(names)}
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
            | {name: result.get(name) for name in _ERRORS if name not in point["swept"]}
        )
    return CurveResult(
        title=plan["title"], rows=rows, coordinates=coordinates, angles=plan["angles"], swept=swept
    )
