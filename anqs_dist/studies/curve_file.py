"""The file of a curve, and the geometries that it describes."""

import math
import re
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from anqs_dist.formats.frames import read_frames
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.inline import parse_geometry
from anqs_dist.studies.settings import MAX_POINTS
from anqs_dist.studies.template import NAME, fill_template

Mode = Literal["auto", "side_by_side", "sharded"]
_Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]


class Frame(NamedTuple):
    """A geometry, and the values of the scanned coordinates that gave it."""

    coordinates: dict[str, float]
    geometry: Geometry


class CurveFile(BaseModel):
    """The keys of a curve's file.

    Attributes:
        geometry: Cartesian atoms, with scanned coordinates in braces.
        zmatrix: The same as a Z-matrix.
        xyz: A file of one or more geometries, relative to the study file.
        scan: The values of each coordinate. Every combination is a geometry.
        settings: Fields of ``MoleculeOptions`` and ``Settings``.
        sweep: Tables of such fields with their values. Every combination within each table is run.
        mode: Whether each worker takes a whole point, or all share one point at a time.
        warm_start: Whether a point starts from the network of the geometry before it.
    """

    model_config = ConfigDict(extra="forbid", frozen=True)

    title: str | None = None
    geometry: str | None = None
    zmatrix: str | None = None
    xyz: str | None = None
    scan: dict[str, Annotated[list[_Number], Field(min_length=1)]] = {}
    seeds: Annotated[list[Annotated[int, Field(strict=True, ge=0)]], Field(min_length=1)] | None = None
    settings: dict[str, Any] = {}
    sweep: list[dict[str, Any]] = []
    mode: Mode = "auto"
    warm_start: bool = False

    @field_validator("sweep", mode="before")
    @classmethod
    def _wrap_table(cls, given: Any) -> Any:
        return [given] if isinstance(given, dict) else given

    @field_validator("scan", mode="before")
    @classmethod
    def _expand_ranges(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        if odd := [name for name in given if not re.fullmatch(NAME, name)]:
            raise ValueError(f"{odd[0]!r} cannot name a coordinate; use letters, digits and '_'")
        return {name: _list_values(name, values) for name, values in given.items()}

    @model_validator(mode="after")
    def _check_geometries(self) -> "CurveFile":
        if [self.geometry, self.zmatrix, self.xyz].count(None) != 2:
            raise ValueError("give just one of geometry, zmatrix and xyz, above the first [table]")
        if self.xyz is not None and self.scan:
            raise ValueError("[scan] fills in a geometry or a zmatrix, and cannot go with xyz")
        if math.prod(map(len, self.scan.values())) > MAX_POINTS:
            raise ValueError(f"[scan] gives more geometries than the limit of {MAX_POINTS:,}")
        return self

    def list_frames(self, folder: Path) -> list[Frame]:
        """Return the geometries. ``folder`` holds the study file."""
        if self.xyz is not None:
            frames = read_frames(folder / Path(self.xyz).expanduser())
            return [Frame({"frame": number}, frame) for number, frame in enumerate(frames, start=1)]
        grid = [dict(zip(self.scan, values, strict=True)) for values in product(*self.scan.values())]
        template = self.geometry or self.zmatrix or ""
        return [
            Frame(coordinates, parse_geometry(fill_template(template, coordinates))) for coordinates in grid
        ]

    def list_angles(self) -> list[str]:
        """Return the coordinates that stand where a Z-matrix has its angles."""
        lines = re.split(r"[;\n]", re.sub(r"[#!].*", "", self.zmatrix or ""))
        fields = [field for line in lines for field in re.findall(r"\S*\{.*?\}|[^\s,]+", line)[4::2]]
        return [name for name in self.scan if name in re.findall(NAME, " ".join(fields))]


def _list_values(name: str, given: Any) -> list[Any]:
    """Expand a number, a list, or a range that includes both of its ends."""
    if not isinstance(given, dict):
        return given if isinstance(given, list) else [given]
    are_numbers = all(type(value) in (int, float) and math.isfinite(value) for value in given.values())
    if not are_numbers or set(given) not in ({"start", "stop", "step"}, {"start", "stop", "count"}):
        raise ValueError(f"the range of {name} needs the numbers start, stop, and either step or count")
    start, length = given["start"], given["stop"] - given["start"]
    steps = given["count"] - 1 if "count" in given else length / (given["step"] or math.inf)
    if not 0.5 < steps < MAX_POINTS or abs(steps - round(steps)) > 1e-6:
        raise ValueError(f"{name} must go from start to stop in a whole number of steps, 1 to {MAX_POINTS:,}")
    return [round(start + length * step / round(steps), 12) + 0.0 for step in range(round(steps) + 1)]
