"""A scaling study in six panels, along whichever of workers, samples and molecule varies first."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from anqs_dist.methods.history import STAGES
from anqs_dist.studies import figures
from anqs_dist.studies.records import Row
from anqs_dist.studies.scaling_result import ScalingResult


def draw_scaling(study: ScalingResult) -> Figure:
    """Draw time and its stages, speed-up or cost per pair, the critical path, traffic and memory."""
    rows = [row for row in study.rows if row["status"] == "done"]
    names = ("workers", "molecule") if study.is_weak else ("workers", "samples", "molecule")
    axis, *others = [name for name in names if len({row[name] for row in rows}) > 1] or ["samples"]
    groups: dict[str, list[Row]] = {}
    for row in rows:
        label = ", ".join(row[name] if name == "molecule" else f"{row[name]:,} {name}" for name in others)
        groups.setdefault(figures.escape_text(label), []).append(row)

    figure = figures.make_figure(study.title, size=(11.5, 7))
    time, stages, rate, critical, traffic, memory = figure.subplots(2, 3).flat
    for (label, group), colour in zip(groups.items(), cycle(figures.COLOURS)):
        places = [rows.index(row) if axis == "molecule" else row[axis] for row in group]
        style: dict[str, Any] = {"color": colour, "marker": "o"}
        seconds, fastest, slowest = (
            _read(group, f"{name}_seconds") for name in ("iteration", "fastest", "slowest")
        )
        time.plot(places, 1e3 * seconds, label=label, **style)
        time.vlines(places, 1e3 * fastest, 1e3 * slowest, color=colour, alpha=0.5)
        cost = 1e9 * seconds / np.maximum(_read(group, "n_pairs"), 1)
        dashed: dict[str, Any] = {"color": colour, "marker": "s", "linestyle": "--"}
        if axis == "workers":
            rate.plot(places, _read(group, "speedup"), **style)
            rate.plot(places, _read(group, "critical_path_speedup"), **dashed)
            traffic.plot(places, _read(group, "bytes_moved") / 1e6, **style)
            traffic.plot(places, _read(group, "bytes_exchanged") / 1e6, **dashed)
        else:
            rate.plot(places, cost, **style)
            traffic.plot(places, _read(group, "n_pairs") / 1e6, **style)
        critical.plot(places, 1e3 * _read(group, "coordinator_cpu_seconds"), **style)
        critical.plot(places, 1e3 * _read(group, "worker_cpu_seconds"), **dashed)
        memory.plot(places, _read(group, "coordinator_peak_bytes") / 1e9, **style)
        memory.plot(places, _read(group, "worker_peak_bytes") / 1e9, **dashed)

    if others:
        time.legend(frameon=False, fontsize=9)
    if any(row["workers"] for row in rows):
        _name_styles(memory, "coordinator", "largest worker")
    _name_styles(critical, "coordinator", "slowest worker")
    if axis == "workers":
        counts = np.unique(_read(rows, "workers"))
        rate.plot(counts, counts / counts[0], ":", color="0.4", label="ideal")
        _name_styles(rate, "by the clock", "on the critical path")
        _name_styles(traffic, "through the coordinator", "sent by the busiest worker")
    quantities = {
        time: "Time per iteration / ms",
        rate: "Speed-up in samples per second" if axis == "workers" else "Time per coupled pair / ns",
        critical: "CPU time on the critical path / ms",
        traffic: "Data moved per iteration / MB" if axis == "workers" else "Coupled pairs / million",
        memory: "Peak memory / GB",
    }
    for axes, quantity in quantities.items():
        _label_places(axes, rows, axis)
        _scale_values(axes)
        figures.style_axes(axes, quantity)
    _draw_stages(stages, groups, axis)
    return figure


def _name_styles(axes: Axes, solid: str, dashed: str) -> None:
    axes.plot([], [], "o-", color="0.3", label=solid)
    axes.plot([], [], "s--", color="0.3", label=dashed)
    axes.legend(frameon=False, fontsize=9)


def _read(rows: list[Row], name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], dtype=float)


def _name_place(row: Row, axis: str) -> str:
    if axis == "molecule":
        return f"{figures.escape_text(row['molecule'])}\n{row['n_qubits']}"
    return f"{row[axis]:,}"


def _name_axis(axis: str) -> str:
    return "Molecule and its qubits" if axis == "molecule" else axis.capitalize()


def _label_places(axes: Axes, rows: list[Row], axis: str) -> None:
    axes.set_xlabel(_name_axis(axis))
    if axis == "molecule":
        axes.set_xticks(range(len(rows)), [_name_place(row, axis) for row in rows])
    else:
        figures.mark_values(axes, sorted({row[axis] for row in rows}))


def _scale_values(axes: Axes) -> None:
    """Start from zero, so that noise does not look like a trend, unless a log scale suits both axes."""
    low, high = axes.dataLim.intervaly
    if axes.get_xscale() == "log" and 0 < 8 * low < high:
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    else:
        axes.set_ylim(0, 1.15 * high if high > 0 else 1)


def _draw_stages(axes: Axes, groups: dict[str, list[Row]], axis: str) -> None:
    """Stack the stages' shares, for the last group alone."""
    label, rows = list(groups.items())[-1]
    seconds = np.array([_read(rows, f"{stage}_seconds") for stage in STAGES])
    shares = 100 * seconds / seconds.sum(axis=0)
    for stage, share, top, colour in zip(
        STAGES, shares, shares.cumsum(axis=0), figures.COLOURS, strict=False
    ):
        axes.bar(range(len(rows)), share, bottom=top - share, color=colour, label=stage)
    axes.set_xticks(range(len(rows)), [_name_place(row, axis) for row in rows])
    axes.set(xlabel=_name_axis(axis) + (f" ({label})" if label else ""), ylim=(0, 100))
    axes.legend(frameon=False, fontsize=9, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    figures.style_axes(axes, "Share of an iteration / %")
