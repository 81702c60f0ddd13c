"""A result, as a table or as JSON."""

import json
import math
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from anqs_dist.cli.tables import format_cell, print_table
from anqs_dist.properties.observables import EV_PER_HARTREE
from anqs_dist.solver.result import Result
from anqs_dist.studies.curve_rows import METHOD_NAMES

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
        rows.append(
            ("Best estimate", result.best_estimate, f"+- {result.best_estimate_error:.1e}, not variational")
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
