"""A curve's result: its rows, gathered into curves with their minima, kinks and crossings."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from anqs_dist.methods.accuracy import CHEMICAL_ACCURACY
from anqs_dist.storage.store import Store
from anqs_dist.studies.curve_rows import (
    find_best_seed,
    label_states,
    label_values,
    list_names,
    list_roots,
    read_rows,
)
from anqs_dist.studies.records import Row, StudyResult, load_plan
from anqs_dist.studies.states import Crossing, find_crossings

# The shape of a curve: its minimum, and points that break its smoothness.

# A kink stands off its neighbours' predictions by this many times their own disagreement.
_MARGIN = 3.0


@dataclass(frozen=True)
class Minimum:
    """The bottom of a well, from a spline through the points. It is an estimate, and no upper bound.

    Attributes:
        depth: How far it lies below the point with the largest coordinate, in hartree.
    """

    position: float
    energy: float
    depth: float


def find_minimum(positions: np.ndarray, energies: np.ndarray, *, is_length: bool) -> Minimum | None:
    """Return the lowest minimum, or None if the lowest point is an end. Positions must rise."""
    from scipy.interpolate import CubicSpline

    lowest = int(np.argmin(energies))
    if lowest in (0, len(energies) - 1):
        return None
    abscissae = _straighten(positions, is_length)
    spline = CubicSpline(abscissae, energies)
    turns = spline.derivative().roots(extrapolate=False)
    near = turns[(turns > abscissae[lowest - 1]) & (turns < abscissae[lowest + 1])]
    bottom = min([abscissae[lowest], *near], key=spline)
    energy = float(spline(bottom))
    position = float(np.exp(bottom) if is_length else bottom)
    return Minimum(position, energy, float(energies[-1]) - energy)


def find_kinks(positions: np.ndarray, energies: np.ndarray, *, is_length: bool) -> dict[int, float]:
    """Return the indices of the points that lie off the curve through the others, and by how much.

    A point is off if polynomials through its neighbours miss it by more than chemical accuracy plus three
    times their own spread. The worst is set aside before the rest are judged, since it spoils its neighbours'
    predictions. It takes six points.

    Args:
        positions: Rising, shape ``(n,)``.
        energies: In hartree, in the same shape.
        is_length: Whether the positions are lengths, and are then interpolated in their logarithm.
    """
    abscissae, kept, kinks = _straighten(positions, is_length), list(range(len(energies))), {}
    while len(kept) >= 6:
        verdicts = {place: _judge_point(abscissae, energies, kept, place) for place in kept}
        worst = max(kept, key=lambda place: verdicts[place][0])
        if verdicts[worst][0] <= 1:
            break
        kinks[worst] = verdicts[worst][1]
        kept.remove(worst)
    return kinks


def _straighten(positions: np.ndarray, is_length: bool) -> np.ndarray:
    """A bond's energy is much nearer to a polynomial in the logarithm of its length."""
    return np.log(positions) if is_length else positions


def _judge_point(
    abscissae: np.ndarray, energies: np.ndarray, kept: list[int], place: int
) -> tuple[float, float]:
    """Return a point's offset from its neighbours' polynomials: over what is allowed, and in hartree."""
    others, rank = [other for other in kept if other != place], kept.index(place)
    predictions = []
    for count, n_before in ((5, 2), (5, 3), (4, 2), (3, 1), (3, 2)):
        start = min(max(rank - n_before, 0), len(others) - count)
        chosen = others[start : start + count]
        predictions.append(np.polyfit(abscissae[chosen] - abscissae[place], energies[chosen], count - 1)[-1])
    if rank in (0, len(others)):  # Extrapolation is trusted only as far as the curve is flat.
        predictions.append(energies[others[min(rank, len(others) - 1)]])
    offset = float(energies[place] - np.median(predictions))
    return abs(offset) / (CHEMICAL_ACCURACY + _MARGIN * float(np.ptp(predictions))), offset


# A curve's result: its rows, gathered into curves with their minima, kinks and crossings.


@dataclass(frozen=True)
class Series:
    """One curve: the finished points that differ only along the study's axis and in their seeds.

    Attributes:
        values: The other coordinates and swept settings, which they share.
        points: For each position on the axis, in rising order, the row of each seed.
        minimum: Of the lowest ``energy`` at each position, if the axis is a coordinate and there is a well.
        kinks: For each position that breaks the curve's smoothness, how far its energy is off, in hartree.
        states: With several roots, each followed state's figures at each position that it has, from the
            seed of lowest energy.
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
    """A curve or a sweep, as far as it has come. Energies are in hartree.

    ``pandas.DataFrame(result.rows)`` is the table of its CSV.

    Attributes:
        title: That of the study, with any overrides.
        rows: A dictionary for each point, with the coordinates, the swept settings and ``seed``; ``status``,
            which is ``done``, ``failed`` or ``missing``; the energies and errors, named as in ``Result``; the
            reference energies ``hf`` to ``fci``; and ``notes``. With several roots it also has
            ``root_K_energy`` and the like for each root K. ``root_K_state`` says which state that root is,
            as followed through crossings.
        coordinates: The names of the scanned coordinates.
        angles: Those of them that are angles, in degrees.
        swept: The names of the swept settings.
        stop_reason: ``signal`` or ``time_limit`` if the call that returned this was cut short, else None.
        files: The CSV and the plot that it wrote.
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
            for root in list_roots(find_best_seed(seeds)):
                states.setdefault(root["state"], {})[position] = root
        formulas = {tuple(atom.split()[0] for atom in row["geometry"].split(";")) for row in rows}
        if self.axis not in self.coordinates or len(formulas) > 1:
            return Series(values, points, None, {}, states)
        positions = np.array(list(points), dtype=float)
        energies = np.array([find_best_seed(seeds)["energy"] for seeds in points.values()])
        is_length = self.axis not in (*self.angles, "frame") and positions[0] > 0
        # The lowest energy has a true kink where two states cross.
        has_crossing = sum(any(root["root"] == 0 for root in roots.values()) for roots in states.values()) > 1
        kinks = {} if has_crossing else find_kinks(positions, energies, is_length=is_length)
        minimum = find_minimum(
            np.delete(positions, list(kinks)), np.delete(energies, list(kinks)), is_length=is_length
        )
        offsets = {list(points)[place]: kinks[place] for place in sorted(kinks)}
        return Series(values, points, minimum, offsets, states)


def load_curve(path: str | PathLike[str]) -> CurveResult:
    """Return the curve that was last run in a store, as far as it has come. It may still be running.

    Raises:
        InputError: If the path is not the store of a curve.
    """
    with Store.open(Path(path), "curve") as store:
        plan = load_plan(store)
        rows, sketches = read_rows(store, plan["points"])
    coordinates = list_names(plan["points"], "coordinates")
    swept = list_names(plan["points"], "swept")
    curve = CurveResult(
        title=plan["title"], rows=rows, coordinates=coordinates, angles=plan["angles"], swept=swept
    )
    if sketches and curve.axis in coordinates:
        for series in curve.series:
            label_states([row for seeds in series.points.values() for row in seeds], sketches)
    return replace(curve)  # Its series are to be made from the labelled rows.
