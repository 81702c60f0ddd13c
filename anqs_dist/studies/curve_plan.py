"""From the file of a curve to its points, every one of them checked."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from os import PathLike
from pathlib import Path
from typing import Any

from anqs_dist.chemistry.basis_choice import locate_basis
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import require_separated_atoms
from anqs_dist.formats.toml_file import read_toml
from anqs_dist.solver.settings import Settings
from anqs_dist.studies.curve_file import CurveFile, Frame, Mode
from anqs_dist.studies.curve_rows import RESERVED_NAMES, label_values
from anqs_dist.studies.settings import (
    Molecule,
    keep_first,
    make_key,
    make_title,
    normalise_names,
    require_few_points,
    split_settings,
)
from anqs_dist.validation import validate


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

    if any(settings.roots > 1 for *_, settings in variants) and any(
        name.startswith("root_") for name in content.scan
    ):
        raise InputError(
            "names that begin with 'root_' are taken by the roots' columns; rename the coordinate"
        )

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
