"""The result of a study as a table."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from anqs_dist.studies.curve_result import METHOD_NAMES, CurveResult, Series, label_values
from anqs_dist.studies.records import Row
from anqs_dist.studies.scaling_result import ScalingResult


def print_curve(curve: CurveResult) -> None:
    """Write the best seed of each point, the minimum, and the points that are off the curve."""
    for series in curve.series:
        if series.values:
            print(label_values(series.values))
        _print_table([_sum_up_seeds(curve, seeds) for seeds in series.points.values()])
        _print_shape(curve.axis, series)
        print()


def print_scaling(study: ScalingResult) -> None:
    """Write the main figures of each case."""
    lines = [
        {
            "Molecule": row["molecule"],
            "Samples": f"{row['samples']:,}",
            "Workers": _format(row["workers"] or None, "d"),
            "Iteration\n/ ms": f"{1e3 * row['iteration_seconds']:.1f}",
            "Speed-up": _format(row["speedup"], ".2f"),
            "Critical path\n/ ms": _format(row["critical_path_seconds"], ".1f", unit=1e-3),
            "Its\nspeed-up": _format(row["critical_path_speedup"], ".2f"),
            "Pairs": f"{row['n_pairs']:,}",
            "Coordinator\n/ MB": _format(row["bytes_moved"] or None, ".2f", unit=1e6),
            "A worker\n/ MB": _format(row["bytes_exchanged"] or None, ".2f", unit=1e6),
            "Memory\n/ GB": f"{row['total_peak_bytes'] / 1e9:.2f}",
        }
        for row in study.rows
        if row["status"] == "done"
    ]
    if lines:
        _print_table(lines)


def _sum_up_seeds(curve: CurveResult, seeds: list[Row]) -> dict[str, str]:
    best = min(seeds, key=lambda row: row["energy"])
    energy, correction = best["energy"], best["pt2_correction"]
    line = {
        curve.axis: f"{best[curve.axis]:.10g}",
        "Energy\n/ Ha": f"{energy:.8f}",
        "Sampled, +-\n/ mHa": _format(best["energy_error"], ".3f", unit=1e-3),
        "Estimated error\n/ mHa": _format(best["estimated_error"], ".3f", unit=1e-3),
        "Accuracy": {None: "", True: "reached", False: "missed"}[best["accuracy_reached"]],
        "Network\n/ Ha": _format(best["network_energy"], ".8f"),
        "With PT2\n/ Ha": "" if correction is None else f"{energy + correction:.8f}",
    }
    if curve.reference:
        reference = best[curve.reference]
        error = None if reference is None else round(1e3 * (energy - reference), 3) + 0
        line[f"Above {METHOD_NAMES[curve.reference]}\n/ mHa"] = _format(error, ".3f")
    spread = 1e3 * (max(row["energy"] for row in seeds) - energy) if len(seeds) > 1 else None
    return line | {
        "Spread\n/ mHa": _format(spread, ".3f"),
        "IPR": _format(best["ipr"], ".3f"),
        "S^2": f"{abs(best['s_squared']):.3f}",
        "Irrep": best["irrep"] or "",
    }


def _print_shape(axis: str, series: Series) -> None:
    if minimum := series.minimum:
        print(
            f"Interpolated minimum: {minimum.energy:.5f} Ha at {axis} = {minimum.position:.4g}, "
            f"{1e3 * minimum.depth:.1f} mHa below the last point."
        )
    for position, offset in series.kinks.items():
        print(
            f"Not smooth at {axis} = {position:.10g}: {1e3 * offset:+.1f} mHa off its neighbours' curve. "
            "Check its irrep, spin and convergence."
        )


def _format(value: float | None, form: str, *, unit: float | None = None) -> str:
    return "" if value is None else format(value / unit if unit else value, form)


def _print_table(lines: Sequence[dict[str, str]]) -> None:
    """Leave out empty columns, and never cut a number to fit the terminal."""
    names = [name for name in lines[0] if any(line[name] for line in lines)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        table.add_column(name, justify="right", no_wrap=True)
    for line in lines:
        table.add_row(*(line[name] for name in names))
    Console(highlight=False, markup=False, emoji=False, width=200).print(table)
