"""A curve of several roots in three panels: each state's energy, its excitation energy, and its error."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from anqs_dist.properties.observables import EV_PER_HARTREE
from anqs_dist.studies import figures
from anqs_dist.studies.curve_result import CurveResult
from anqs_dist.studies.curve_rows import find_best_seed, label_values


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
