"""From the file of a curve to its points, every one of them checked."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from anqs_dist.chemistry.options import locate_basis
from anqs_dist.errors import InputError
from anqs_dist.formats.detection import read_frames
from anqs_dist.formats.geometry import Geometry, require_separated_atoms
from anqs_dist.formats.text import read_toml
from anqs_dist.formats.zmatrix import parse_geometry
from anqs_dist.solver.settings import Settings
from anqs_dist.studies.curve_rows import RESERVED_NAMES, label_values
from anqs_dist.studies.settings import (
    MAX_POINTS,
    Molecule,
    keep_first,
    make_key,
    make_title,
    normalise_names,
    require_few_points,
    split_settings,
)
from anqs_dist.validation import validate

# Geometries with named coordinates in braces, which are substituted and never evaluated.

NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_TERM = re.compile(
    rf"\s*(?P<sign>[+-]?)\s*(?:(?:(?P<before>{_NUMBER})\s*\*\s*)?(?P<name>{NAME})"
    rf"(?:\s*\*\s*(?P<after>{_NUMBER}))?(?:\s*/\s*(?P<divisor>{_NUMBER}))?|(?P<constant>{_NUMBER}))\s*"
)
# A whole field only: "1{r}" would otherwise turn into another number.
_PLACEHOLDER = re.compile(r"(?<![^\s;,])([+-]?)\{([^{}]*)\}(?![^\s;,])")


def fill_template(template: str, coordinates: Mapping[str, float]) -> str:
    """Replace each field such as ``{r}``, ``{-r/2}`` or ``{0.5*r + d - 1}`` by its value."""
    text = re.sub(r"[#!].*", "", template)
    unused = set(coordinates)

    def substitute(placeholder: re.Match[str]) -> str:
        value = 0.0
        for factor, name in _parse_sum(placeholder[2]):
            if name is not None and name not in coordinates:
                raise InputError(f"the geometry uses {name!r}, but [scan] gives no values for it")
            value += factor * (1.0 if name is None else coordinates[name])
            unused.discard(name)
        return repr(round(-value if placeholder[1] == "-" else value, 12) + 0.0)

    filled = _PLACEHOLDER.sub(substitute, text)
    if stray := re.search(r"\S*[{}]\S*", filled):
        raise InputError(f"braces must hold a whole field, as in {{0.5*r}}, unlike {stray[0]!r}")
    if unused:
        name = min(unused)
        raise InputError(f"[scan] gives {name!r}, but the geometry has no {{{name}}}")
    return "\n".join([filled, *re.findall(r"[#!][^;\n]*", template)])  # A comment may state a unit.


def _parse_sum(text: str) -> list[tuple[float, str | None]]:
    """Return each term's factor, and its coordinate unless it is a constant."""
    terms: list[tuple[float, str | None]] = []
    position = 0
    while position < len(text) or not terms:
        term = _TERM.match(text, position)
        if term is None or (terms and not term["sign"]) or float(term["divisor"] or 1) == 0:
            raise InputError(
                f"{{{text}}} is not a sum of numbers and multiples of coordinates, such as {{0.5*r - 1}}; "
                "to scan an angle, use zmatrix"
            )
        factor = math.prod(float(term[part] or 1) for part in ("before", "after", "constant"))
        terms.append((float(term["sign"] + "1") * factor / float(term["divisor"] or 1), term["name"]))
        position = term.end()
    return terms


# The file of a curve, and the geometries that it describes.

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


# From the file of a curve to its points, every one of them checked.


@dataclass(frozen=True)
class Point:
    """One run.

    Attributes:
        coordinates: The values of the scanned coordinates, or the number of the frame.
        swept: The values of the swept settings.
        after: The record of the neighbour whose network it starts from, if any.
        guide: The record of the orbitals that it must use, if it freezes any.
    """

    coordinates: dict[str, float]
    swept: dict[str, Any]
    molecule: Molecule
    settings: Settings
    after: str | None = None
    guide: str | None = None

    @cached_property
    def record(self) -> str:
        """The name of its result in a store. Whatever can change the result changes the name."""
        method = self.settings.model_dump(exclude={"checkpoint_every"})
        return "points/" + make_key(self.molecule.drop_references().describe(), method, self.after)

    @cached_property
    def references_record(self) -> str:
        """The name of its reference energies, which all seeds and methods share."""
        return "references/" + make_key(self.molecule.describe())

    def describe(self) -> dict[str, Any]:
        """Return what a store keeps of its place in the study."""
        return {
            "coordinates": self.coordinates,
            "swept": self.swept,
            "seed": self.settings.seed,
            "geometry": str(self.molecule.geometry),
            "unit": self.molecule.options.unit,
            "hamiltonian": make_key(self.molecule.drop_references().describe()),
            "record": self.record,
            "references_record": self.references_record,
            "guide": self.guide,
        }

    def __str__(self) -> str:
        return label_values(self.coordinates | self.swept | {"seed": self.settings.seed})


@dataclass(frozen=True)
class CurvePlan:
    """A study that is ready to run.

    Attributes:
        angles: The coordinates that are angles, in degrees.
        paths: For each curve with frozen orbitals, one point at each of its geometries, kept or not.
    """

    title: str
    mode: Mode
    points: list[Point]
    angles: list[str]
    paths: list[list[Point]]


def plan_curve(
    study: str | PathLike[str], *, overrides: Mapping[str, Any] | None = None, points: int | None = None
) -> CurvePlan:
    """Read and check a study. ``overrides`` replace any setting; ``points`` keeps the first few."""
    path, overrides = Path(study), normalise_names(overrides or {})
    content = validate(CurveFile, read_toml(path), source=path)
    try:
        frames = content.list_frames(path.parent)
        listed = _list_points(content, frames, overrides, path.parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    listed, paths = _assign_guides(listed)
    if content.warm_start:
        listed = list(_link_neighbours(listed))
    title = make_title(content.title or path.stem, overrides)
    kept = keep_first(listed, points)
    guides = {point.guide for point in kept}
    paths = [each for each in paths if any(point.guide in guides for point in each)]
    return CurvePlan(title, content.mode, kept, content.list_angles(), paths)


def _list_points(
    content: CurveFile, frames: list[Frame], overrides: dict[str, Any], folder: Path
) -> list[Point]:
    fixed = normalise_names(content.settings)
    sweeps = list(_list_sweeps(content, fixed, overrides, len(frames)))
    taken = RESERVED_NAMES.union(*sweeps)
    if clashes := sorted(taken & content.scan.keys()):
        raise InputError(f"the name {clashes[0]!r} is taken by another column; rename the coordinate")
    variants = []
    for swept in sweeps:
        given = fixed | swept
        given |= {"basis": locate_basis(given["basis"], folder)} if "basis" in given else {}
        variants.append((swept, *split_settings(given | overrides)))

    # One geometry of each molecule stands for the rest: the most compact, which should show a bond.
    compact = sorted((frame.geometry for frame in frames), key=lambda each: -_find_gap(each.coordinates))
    typical = {(each.symbols, each.charge, each.multiplicity): each for each in compact}.values()
    points: dict[tuple[str, str], Point] = {}
    for frame, (swept, options, settings) in product(frames, variants):
        shown = {name: getattr(settings if hasattr(settings, name) else options, name) for name in swept}
        shown.pop("seed", None)
        point = Point(frame.coordinates, shown, Molecule(frame.geometry, options).settle(), settings)
        try:
            require_separated_atoms(frame.geometry, options.unit)
        except InputError as error:
            raise InputError(f"at {point}, {error}") from None
        points.setdefault((str(point), point.record), point)
    for geometry, options in product(typical, dict.fromkeys(options for _, options, _ in variants)):
        Molecule(geometry, options).check()
    return list(points.values())


def _list_sweeps(
    content: CurveFile, fixed: dict[str, Any], overrides: dict[str, Any], n_frames: int
) -> Iterator[dict[str, Any]]:
    """Yield each combination of swept settings, the seed among them."""
    count = 0
    for table in map(normalise_names, content.sweep or [{}]):
        if twice := sorted(table.keys() & fixed.keys()):
            raise InputError(f"{twice[0]} is in both [settings] and [sweep]; keep one of them")
        if content.seeds and "seed" in table | fixed:
            raise InputError("give either seeds or seed, not both")
        if empty := [name for name, values in table.items() if values == []]:
            raise InputError(f"[sweep] gives no values for {empty[0]}")
        lists = {
            name: values if isinstance(values, list) else [values]
            for name, values in (table | ({"seed": content.seeds} if content.seeds else {})).items()
            if name not in overrides
        }
        count += n_frames * math.prod(map(len, lists.values()))
        require_few_points(count)
        yield from (dict(zip(lists, values, strict=True)) for values in product(*lists.values()))


def _assign_guides(points: list[Point]) -> tuple[list[Point], list[list[Point]]]:
    """Name the guide of each point that freezes orbitals, after all the geometries that may lead to it."""
    curves: dict[str, dict[str, list[int]]] = {}
    for place, point in enumerate(points):
        if point.molecule.options.freezes_orbitals:
            geometry, *rest = point.molecule.drop_correlation().describe()
            curve = curves.setdefault(make_key(point.molecule.geometry.symbols, *rest), {})
            curve.setdefault(geometry, []).append(place)
    guided = list(points)
    for molecule, curve in curves.items():
        path = make_key(molecule, sorted(curve))
        for geometry, places in curve.items():
            for place in places:
                guided[place] = replace(points[place], guide="guides/" + make_key(path, geometry))
    return guided, [[guided[curve[geometry][0]] for geometry in sorted(curve)] for curve in curves.values()]


def _link_neighbours(points: list[Point]) -> Iterator[Point]:
    """Chain the points that differ only in the first coordinate that varies, in the order given."""
    varying = [name for name in points[0].coordinates if len({each.coordinates[name] for each in points}) > 1]
    latest: dict[object, str] = {}
    for point in points:
        others = tuple(point.coordinates[name] for name in varying[1:])
        chain = (others, point.molecule.geometry.symbols, point.molecule.options, point.settings)
        linked = replace(point, after=latest.get(chain))
        latest[chain] = linked.record
        yield linked


def _find_gap(positions: tuple[tuple[float, float, float], ...]) -> float:
    return min((math.dist(*pair) for pair in combinations(positions, 2)), default=0.0)
