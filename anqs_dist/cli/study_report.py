"""The result of a study as a table."""

from anqs_dist.cli.tables import format_cell, print_table
from anqs_dist.studies.curve_result import CurveResult, Series
from anqs_dist.studies.curve_rows import METHOD_NAMES, find_best_seed, label_values
from anqs_dist.studies.records import Row
from anqs_dist.studies.scaling_result import ScalingResult


def print_curve(curve: CurveResult) -> None:
    """Write the best seed of each point, the minimum, and the points that are off the curve."""
    for series in curve.series:
        if series.values:
            print(label_values(series.values))
        print_table([_sum_up_seeds(curve, seeds) for seeds in series.points.values()])
        if series.states:
            print()
            _print_states(curve, series)
        _print_shape(curve.axis, series)
        print()


def print_scaling(study: ScalingResult) -> None:
    """Write the main figures of each case."""
    lines = [
        {
            "Molecule": row["molecule"],
            "Samples": f"{row['samples']:,}",
            "Workers": format_cell(row["workers"] or None, "d"),
            "Iteration\n/ ms": f"{1e3 * row['iteration_seconds']:.1f}",
            "Speed-up": format_cell(row["speedup"], ".2f"),
            "Critical path\n/ ms": format_cell(row["critical_path_seconds"], ".1f", unit=1e-3),
            "Its\nspeed-up": format_cell(row["critical_path_speedup"], ".2f"),
            "Pairs": f"{row['n_pairs']:,}",
            "Coordinator\n/ MB": format_cell(row["bytes_moved"] or None, ".2f", unit=1e6),
            "A worker\n/ MB": format_cell(row["bytes_exchanged"] or None, ".2f", unit=1e6),
            "Memory\n/ GB": f"{row['total_peak_bytes'] / 1e9:.2f}",
        }
        for row in study.rows
        if row["status"] == "done"
    ]
    if lines:
        print_table(lines)


def _sum_up_seeds(curve: CurveResult, seeds: list[Row]) -> dict[str, str]:
    best = find_best_seed(seeds)
    energy, correction = best["energy"], best["pt2_correction"]
    line = {
        curve.axis: f"{best[curve.axis]:.10g}",
        "Energy\n/ Ha": f"{energy:.8f}",
        "Sampled, +-\n/ mHa": format_cell(best["energy_error"], ".3f", unit=1e-3),
        "Estimated error\n/ mHa": format_cell(best["estimated_error"], ".3f", unit=1e-3),
        "Accuracy": {None: "", True: "reached", False: "missed"}[best["accuracy_reached"]],
        "Network\n/ Ha": format_cell(best["network_energy"], ".8f"),
        "With PT2\n/ Ha": "" if correction is None else f"{energy + correction:.8f}",
    }
    if curve.reference:
        reference = best[curve.reference]
        error = None if reference is None else round(1e3 * (energy - reference), 3) + 0
        line[f"Above {METHOD_NAMES[curve.reference]}\n/ mHa"] = format_cell(error, ".3f")
    spread = 1e3 * (max(row["energy"] for row in seeds) - energy) if len(seeds) > 1 else None
    return line | {
        "Spread\n/ mHa": format_cell(spread, ".3f"),
        "IPR": format_cell(best["ipr"], ".3f"),
        "S^2": f"{abs(best['s_squared']):.3f}",
        "Irrep": best["irrep"] or "",
    }


def _print_states(curve: CurveResult, series: Series) -> None:
    lines = [{curve.axis: f"{position:.10g}"} for position in series.points]
    for state, roots in series.states.items():
        name = f"State {state} {next(iter(roots.values()))['irrep'] or ''}".strip()
        for line, position in zip(lines, series.points, strict=True):
            line[f"{name}\n/ Ha"] = f"{roots[position]['energy']:.8f}" if position in roots else ""
    print_table(lines)
    for (one, other), position in series.crossings if curve.axis in curve.coordinates else ():
        print(f"States {one} and {other} cross near {curve.axis} = {position:.3g}.")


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
