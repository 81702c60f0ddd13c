"""Results, properties and studies, as tables or as JSON."""

import json
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from anqs_dist.cluster.launch.opening import Cluster
from anqs_dist.methods.accuracy import EXACT_ERROR
from anqs_dist.methods.vmc.state import SampledState
from anqs_dist.properties import observables
from anqs_dist.properties.observables import EV_PER_HARTREE
from anqs_dist.solver.result import Result
from anqs_dist.studies.curve_result import CurveResult, Series
from anqs_dist.studies.curve_rows import METHOD_NAMES, find_best_seed, get_figure, label_values
from anqs_dist.studies.records import Row
from anqs_dist.studies.scaling_result import ScalingResult

# Tables of figures on standard output.


def format_cell(value: float | None, form: str, *, unit: float | None = None) -> str:
    """Write a figure in some unit; nothing for None."""
    return "" if value is None else format(value / unit if unit else value, form)


def print_table(lines: Sequence[dict[str, str]]) -> None:
    """Leave out empty columns, and never cut a number to fit the terminal."""
    names = [name for name in lines[0] if any(line[name] for line in lines)]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for name in names:
        table.add_column(name, justify="right", no_wrap=True)
    for line in lines:
        table.add_row(*(line[name] for name in names))
    Console(highlight=False, markup=False, emoji=False, width=200).print(table)


# A result, as a table or as JSON.

_METHODS = METHOD_NAMES | {"hf": "Hartree-Fock"}
_ENDINGS = {
    "converged": "converged",
    "memory": "stopped by the memory",
    "determinants": "stopped by --determinants",
    "signal": "stopped by a signal",
    "time_limit": "stopped by the time limit",
}
_ASSUMPTIONS = {
    "charge": "charge {}",
    "multiplicity": "multiplicity {}",
    "electrons": "{} active electrons",
    "frozen_orbitals": "{} frozen orbitals",
    "basis": "basis {}",
    "functions": "{} functions",
    "unit": "lengths in {}",
}


def describe_assumptions(assumptions: dict[str, Any]) -> str:
    """Write what an input was taken to mean, in one line."""
    known = [_ASSUMPTIONS[name].format(value) for name, value in assumptions.items() if value is not None]
    return f"Assumed: {', '.join(known) or 'any number of electrons'}"


def print_result(result: Result, *, as_json: bool) -> None:
    """Write a result to standard output."""
    if as_json:
        print(json.dumps(result.to_dict(), allow_nan=False))
        return
    if result.energy is None:
        print(
            f"No energy has been estimated yet, after {result.iterations} iterations."
            if result.iterations
            else f"No {'round' if result.method == 'sci' else 'iteration'} has been recorded yet."
        )
        return
    references = result.reference_energies
    rows = [(name, references.get(key), "") for key, name in _METHODS.items()]
    rows += [
        ("Network", result.network_energy, "variational"),
        ("Subspace", result.subspace_energy, "variational"),
        ("Selected CI" if result.method == "sci" else "Refined", result.refined_energy, "variational"),
    ]
    if result.energy_error is not None:
        rows.append(("Monte Carlo", result.energy, f"+- {result.energy_error:.1e}, sampled"))
    if result.pt2_correction is not None:
        error = f"+- {result.pt2_error:.1e}, " if result.pt2_error else ""
        rows.append(("With PT2", result.energy + result.pt2_correction, f"{error}not variational"))
    if result.extrapolated_energy is not None:
        error = "" if result.extrapolation_error is None else f"+- {result.extrapolation_error:.1e}, "
        rows.append(("Extrapolated", result.extrapolated_energy, f"{error}not variational"))
    if result.best_estimate is not None:
        remark = f"+- {result.best_estimate_error:.1e}, not variational"
        is_exact = result.best_estimate_error == EXACT_ERROR
        rows.append(
            ("Best estimate", result.best_estimate, "whole space diagonalised" if is_exact else remark)
        )
    table = Table("Method", box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    table.add_column("Energy / Ha", justify="right", no_wrap=True)
    table.add_column("Above best / mHa", justify="right")
    table.add_column("")
    for name, energy, remark in rows:
        if energy is not None:
            table.add_row(
                name, f"{energy:.8f}", f"{round(1e3 * (energy - result.energy), 3) + 0:.3f}", remark
            )

    Console(highlight=False, markup=False).print(table)
    state = [f"{result.n_qubits} qubits"]
    ending = _ENDINGS.get(result.stop_reason or "", "converged" if result.converged else "not yet converged")
    if result.sampled:
        print(f"\nSampled energy: {result.energy:.6f} +- {result.energy_error:.6f} Ha")
        state += [
            f"{result.sampled.sweeps:,} sweeps",
            f"S^2 {result.s_squared:.3f} +- {result.s_squared_error:.3f}",
        ]
        state += [] if result.variance is None else [f"variance {result.variance:.2g} Ha^2"]
        ending = "schedule complete" if result.stop_reason == "iterations" else ending
    else:
        print(f"\nBest variational energy: {result.energy:.8f} Ha")
        state += [f"{result.n_determinants:,} determinants", f"IPR {result.ipr:.4f}"]
        state += [] if result.s_squared is None else [f"S^2 {abs(result.s_squared):.4f}"]
    print(_describe_error(result))
    print(", ".join(state + ([] if result.irrep is None else [f"irrep {result.irrep}"])))
    if result.excited:
        print()
        _print_roots(result)
        print()
    print(describe_assumptions(result.assumptions))
    steps = "rounds" if result.method == "sci" else "iterations"
    print(f"{result.iterations} {steps}, {result.seconds:.1f} s, {ending}")


def _print_roots(result: Result) -> None:
    lines = []
    for number, (root, energy) in enumerate(zip(result.roots, result.energies, strict=True)):
        dipole, correction = root.transition_dipole, root.pt2_correction
        lines.append(
            {
                "Root": str(number),
                "Irrep": root.irrep or "",
                "Variational\n/ Ha": f"{energy:.8f}",
                "Above 0\n/ eV": f"{EV_PER_HARTREE * (energy - result.energies[0]):.4f}",
                "Estimated\nerror / mHa": format_cell(root.estimated_error, ".3f", unit=1e-3) or "unknown",
                "With PT2\n/ Ha": "" if correction is None else f"{energy + correction:.8f}",
                "S^2": "" if root.s_squared is None else f"{abs(root.s_squared):.4f}",
                "Transition\ndipole / au": "" if dipole is None else f"{math.hypot(*dipole):.4f}",
                "Oscillator\nstrength": format_cell(root.oscillator_strength, ".5f"),
            }
        )
    print_table(lines)


def _describe_error(result: Result) -> str:
    error = "unknown" if result.estimated_error is None else f"{1e3 * result.estimated_error:.3f} mHa"
    verdicts = {
        None: "",
        True: "; the best estimate meets the accuracy",
        False: "; the accuracy is NOT reached",
    }
    return f"Estimated error: {error}{verdicts[result.accuracy_reached]}"


# The properties of a run's final state, as text or as JSON values.


def gather_properties(result: Result, cluster: Cluster, *, leading: int, spins: bool) -> dict[str, Any]:
    """Return JSON values; None for whatever the input cannot give.

    Args:
        result: Holds the state.
        cluster: Where to compute its density matrices.
        leading: How many determinants to list.
        spins: Whether to add the spin correlations, which ``vmc`` gets anyway if it has measured them.
    """
    hamiltonian = result.hamiltonian
    determinants = [] if result.sampled else result.list_leading_determinants(leading)
    properties: dict[str, Any] = dict.fromkeys(("natural_occupations", "dipole_debye", "dipole_au"))
    if observables.has_spin_orbitals(hamiltonian):
        dm1 = result.make_rdm1(client=cluster)
        properties["natural_occupations"] = observables.compute_natural_occupations(dm1).tolist()
        for unit in ("debye", "au") if observables.has_dipole(hamiltonian) else ():
            properties[f"dipole_{unit}"] = observables.compute_dipole(hamiltonian, dm1, unit=unit).tolist()
    errors: dict[str, np.ndarray | None] = {**result.estimate_property_errors()}
    if spins or (isinstance(result.state, SampledState) and result.state.has_spin_correlations):
        correlations, errors["spin_correlations"] = result.state.measure_spin_correlations(client=cluster)
        properties["spin_correlations"] = correlations.tolist()
    for name in [*properties] if result.sampled else ():
        properties[f"{name}_error"] = None if (error := errors.get(name)) is None else error.tolist()
    properties["leading_determinants"] = [
        {
            "occupations": each.occupations,
            "coefficient": each.coefficient.real,
            "coefficient_imaginary": each.coefficient.imag,
            "weight": each.weight,
        }
        for each in determinants
    ]
    return properties


def print_properties(properties: dict[str, Any]) -> None:
    """Write what ``gather_properties`` returns to standard output."""
    occupations, dipole = properties["natural_occupations"], properties["dipole_debye"]
    if occupations is not None:
        print("\nNatural occupations")
        print(textwrap.fill(" ".join(f"{each:.5f}" for each in occupations), 80))
        _print_largest_error(properties, "natural_occupations")
        if dipole is None:
            print("\nDipole moment: unknown, as the input holds no dipole integrals")
        else:
            axes = ", ".join(
                f"{axis} {round(part, 5) + 0:.5f}" for axis, part in zip("xyz", dipole, strict=True)
            )
            print(f"\nDipole moment: {sum(part**2 for part in dipole) ** 0.5:.5f} debye ({axes})")
            _print_largest_error(properties, "dipole_debye")
    if correlations := properties.get("spin_correlations"):
        print("\nSpin correlations <S_p . S_q> between the orbitals")
        for line in correlations:
            print(" ".join(f"{round(each, 3) + 0:6.3f}" for each in line))
        _print_largest_error(properties, "spin_correlations")
    if not (rows := properties["leading_determinants"]):
        return
    is_complex = any(row["coefficient_imaginary"] for row in rows)
    legend = "Qubits, from 0" if occupations is None else "Orbitals (2 both, a up, b down, 0 empty)"
    print(f"\nLeading determinants\n{'Weight':>8}  {'Coefficient':>{21 if is_complex else 11}}  {legend}")
    for row in rows:
        imaginary = f"{row['coefficient_imaginary']:+.6f}j" if is_complex else ""
        print(f"{row['weight']:8.6f}  {row['coefficient']:+11.6f}{imaginary}  {row['occupations']}")


def _print_largest_error(properties: dict[str, Any], name: str) -> None:
    if (errors := properties.get(f"{name}_error")) is not None:
        print(f"Sampled, each with a standard error of at most {np.max(errors):.1e}")


# The result of a study as a table.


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
        "Sampled, +-\n/ mHa": format_cell(get_figure(best, "energy_error"), ".3f", unit=1e-3),
        "Estimated error\n/ mHa": format_cell(get_figure(best, "estimated_error"), ".3f", unit=1e-3),
        "Accuracy": {None: "", True: "reached", False: "missed"}[get_figure(best, "accuracy_reached")],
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
