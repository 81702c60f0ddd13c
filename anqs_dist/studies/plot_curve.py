"""A curve in three panels: energy, error against a reference, and the inverse participation ratio."""

from collections.abc import Callable
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from anqs_dist.properties.observables import EV_PER_HARTREE
from anqs_dist.studies import figures
from anqs_dist.studies.curve_result import CurveResult, Series
from anqs_dist.studies.curve_rows import METHOD_NAMES, find_best_seed, get_figure, label_values
from anqs_dist.studies.records import Row

# A curve of several roots in three panels: each state's energy, its excitation energy, and its error.


def draw_roots(curve: CurveResult, axis_name: str) -> Figure:
    """Give each followed state a colour, which it keeps through crossings, and each curve its own dashes."""
    figure = figures.make_figure(curve.title, size=(7.5, 9))
    top, gaps, errors = figure.subplots(3, sharex=True, height_ratios=(4, 2, 1.5))
    for series, dashes in zip(curve.series, cycle(("-", "--", "-.", ":"))):
        lowest = {position: find_best_seed(seeds)["energy"] for position, seeds in series.points.items()}
        suffix = figures.escape_text(f", {label_values(series.values)}") if series.values else ""
        if not series.states:
            top.plot(list(lowest), list(lowest.values()), "k.", linestyle=dashes, label=f"one root{suffix}")
        for state, roots in series.states.items():
            style = {
                "color": figures.COLOURS[state % len(figures.COLOURS)],
                "linestyle": dashes,
                # Hollow markers of different shapes keep degenerate states from hiding each other.
                "marker": "osD^v"[state % 5],
                "markersize": 5,
                "markerfacecolor": "none",
            }
            energies, corrections, estimates = (
                np.array([root[name] for root in roots.values()], dtype=float)
                for name in ("energy", "pt2_correction", "estimated_error")
            )
            irreps = "/".join(dict.fromkeys(root["irrep"] for root in roots.values() if root["irrep"]))
            top.plot(
                list(roots), energies, **style, label=f"state {state}{irreps and f' ({irreps})'}{suffix}"
            )
            if not np.isnan(corrections).all():
                top.plot(
                    list(roots),
                    energies + corrections,
                    "x",
                    color="0.3",
                    markersize=4,
                    label="with PT2 (not variational)",
                )
            gaps.plot(list(roots), EV_PER_HARTREE * (energies - [lowest[each] for each in roots]), **style)
            errors.plot(list(roots), 1e3 * estimates, **style)
        for crossing in series.crossings if curve.axis in curve.coordinates else ():
            for axes in (top, gaps):
                axes.axvline(crossing.position, color="0.7", linewidth=0.8, zorder=0, label="crossing")
    figures.style_axes(top, "Variational energy / Ha")
    figures.style_axes(gaps, "Above the lowest / eV")
    figures.style_axes(errors, "Estimated error / mHa")
    errors.set(ylim=(0, None), xlabel=axis_name)
    figures.add_legend(figure, columns=3)
    return figure


# A curve in three panels: energy, error against a reference, and the inverse participation ratio.

_ENERGIES: dict[str, dict[str, Any]] = {
    "network": {"marker": "o", "linestyle": "-", "markersize": 7, "markerfacecolor": "none"},
    "subspace": {"marker": "s", "linestyle": "--", "markersize": 3.5},
    "refined": {"marker": "^", "linestyle": "-.", "markersize": 5},
    "with PT2 (not variational)": {"marker": "x", "linestyle": ":", "markersize": 5},
    "Monte Carlo (sampled)": {"marker": "D", "linestyle": "-", "markersize": 4},
}
_METHODS = {
    "hf": ("0.6", ":", "."),
    "cisd": ("#56B4E9", "-.", "."),
    "ccsd": ("#E69F00", "--", "."),
    "ccsd_t": ("#882255", "--", "."),
    "fci": ("black", "-", ""),
}


def draw_curve(curve: CurveResult) -> Figure:
    """Draw the best seed of each point, and shade the spread. Along a setting, cost replaces the energy."""
    if any(series.states for series in curve.series):
        return draw_roots(curve, _name_axis(curve))
    figure = figures.make_figure(curve.title, size=(7.5, 9))
    top, errors, bottom = figure.subplots(3, sharex=True, height_ratios=(3, 3, 1.5))
    is_scan, is_single = curve.axis in curve.coordinates, len(curve.series) == 1
    measure_error = _make_error_measure(curve)
    is_sampled = all(row["ipr"] is None for row in curve.rows)
    for series, colour in zip(curve.series, cycle(figures.COLOURS)):
        for (kind, style), own in zip(_ENERGIES.items(), figures.COLOURS, strict=False):
            style, read = style | {"color": own if is_single else colour}, partial(_read_energy, kind=kind)
            if _draw_seeds(errors, series, partial(measure_error, read=read), np.nanmin, style):
                errors.plot([], [], **style | {"color": own if is_single else "0.3"}, label=kind)
            if is_scan:
                _draw_seeds(top, series, read, np.nanmin, style)
        style = {"color": colour, "marker": "."}
        _draw_seeds(
            bottom,
            series,
            partial(_read_column, name="s_squared" if is_sampled else "ipr"),
            np.nanmean,
            style,
        )
        if not is_scan:
            _draw_seeds(top, series, lambda row: 1e3 * row["iteration_seconds"], np.nanmean, style)
        if not is_single:
            bottom.plot(
                [], [], color=colour, linewidth=5, label=figures.escape_text(label_values(series.values))
            )
        _mark_shape(top, series)
        for position, seeds in series.points.items():
            if get_figure(best := find_best_seed(seeds), "energy_error") is not None:
                error = measure_error(best, partial(_read_column, name="energy"))
                errors.errorbar(
                    position, error, 1e3 * get_figure(best, "energy_error"), color="0.3", capsize=3
                )

    for method, (colour, dashes, marker) in _METHODS.items():
        style = {"color": colour, "linestyle": dashes, "marker": marker, "linewidth": 1, "zorder": 1.5}
        read = partial(_read_column, name=method)
        for series in curve.series:
            style["label"] = METHOD_NAMES[method]
            if is_scan:
                _draw_seeds(top, series, read, np.nanmin, style)
            if method not in ("hf", curve.reference):
                _draw_seeds(errors, series, partial(measure_error, read=read), np.nanmin, style)
    if any(len(seeds) > 1 for series in curve.series for seeds in series.points.values()):
        bottom.fill_between(
            [], [], color=figures.COLOURS[0], alpha=0.2, linewidth=0, label="spread over seeds"
        )

    figures.style_axes(top, "Energy / Ha" if is_scan else "Time per iteration / ms")
    figures.style_errors(errors, METHOD_NAMES[curve.reference] if curve.reference else "the lowest")
    figures.style_axes(bottom, "S²" if is_sampled else "IPR")
    bottom.set(ylim=(0, None if is_sampled else 1.05), xlabel=_name_axis(curve))
    if not is_scan or curve.axis == "frame":
        figures.mark_values(bottom, sorted({row[curve.axis] for row in curve.rows}))
    figures.add_legend(figure, columns=4 if is_single else 2)
    return figure


def _read_column(row: Row, name: str) -> float:
    return np.nan if row[name] is None else row[name]


def _read_energy(row: Row, kind: str) -> float:
    if kind.startswith("Monte Carlo"):
        return np.nan if get_figure(row, "energy_error") is None else row["energy"]
    if kind.startswith("with PT2"):
        return row["energy"] + _read_column(row, "pt2_correction")
    return _read_column(row, f"{kind}_energy")


def _make_error_measure(curve: CurveResult) -> Callable[..., float]:
    """Without a reference, errors count from the lowest variational energy of the same Hamiltonian."""
    lowest: dict[str, float] = {}
    for row in curve.rows:
        if row["status"] == "done":
            lowest[row["hamiltonian"]] = min(row["energy"], lowest.get(row["hamiltonian"], np.inf))

    def measure_error(row: Row, read: Callable[[Row], float]) -> float:
        return 1e3 * (
            read(row)
            - (_read_column(row, curve.reference) if curve.reference else lowest[row["hamiltonian"]])
        )

    return measure_error


def _draw_seeds(
    axes: Axes,
    series: Series,
    read: Callable[[Row], float],
    choose: Callable[..., Any],
    style: dict[str, Any],
) -> bool:
    """Draw one quantity, with gaps where it is missing, and tell whether there was any of it."""
    seeds = [np.array([read(row) for row in rows]) for rows in series.points.values()]
    if all(np.isnan(values).all() for values in seeds):
        return False
    line, low, high = (
        [np.nan if np.isnan(values).all() else reduce(values) for values in seeds]
        for reduce in (choose, np.nanmin, np.nanmax)
    )
    axes.plot(list(series.points), line, **style)
    axes.fill_between(list(series.points), low, high, color=style["color"], alpha=0.2, linewidth=0)
    return True


def _mark_shape(axes: Axes, series: Series) -> None:
    if minimum := series.minimum:
        axes.plot(minimum.position, minimum.energy, "k*", markersize=9, label="interpolated minimum")
    for position in series.kinks:
        energy = find_best_seed(series.points[position])["energy"]
        axes.plot(position, energy, "o", color="red", markersize=15, fillstyle="none", label="off the curve")


def _name_axis(curve: CurveResult) -> str:
    if curve.axis not in curve.coordinates or curve.axis == "frame":
        return curve.axis
    unit = {"angstrom": "Å", "bohr": "bohr"}[curve.rows[0]["unit"]]
    return f"{curve.axis} / {'degrees' if curve.axis in curve.angles else unit}"
