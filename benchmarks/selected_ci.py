"""Selected CI: a race with ``dice``, asking for an ``accuracy``, and ``benzene`` in optimised orbitals.

The Cr2 integrals, 24 electrons in 30 orbitals, are those of github.com/wsmxcz/DetNQS.
"""

import argparse
import logging
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import hard
import numpy as np
from dice import Outcome, run_dice
from molecules import MOLECULES, describe_hardware

import anqs_dist as anqs
from anqs_dist.studies.timing import measure_peak_memory, reset_peak_memory

# For each race: our size, and the fastest of the schedules tried for Dice. Both just pass the target.
RACES = {"C2": (146_000, [1e-2, 1e-3, 2e-4, 1.38e-4]), "Cr2": (480_000, [1e-2, 3e-3, 1e-3, 4e-4, 2.08e-4])}
DICE_PT2 = {"C2": "epsilon2 3e-7\nepsilon2Large 2e-5\nsampleN 500"}


def time_ours(hamiltonian: anqs.Hamiltonian, **settings: object) -> Outcome:
    """Solve in a new process whose kernels are loaded. The time ends with the last round, or its PT2."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_solve, hamiltonian, settings).result()


def _solve(hamiltonian: anqs.Hamiltonian, settings: dict) -> Outcome:
    anqs.solve(MOLECULES["H2O-6-31G"].load(references="none"), method="sci", determinants=8000, pt2=True)
    reset_peak_memory()
    idle, began, times = measure_peak_memory(), time.perf_counter(), []
    result = anqs.solve(
        hamiltonian, method="sci", callback=lambda _: times.append(time.perf_counter()), **settings
    )
    outcome = Outcome(result.n_determinants, result.energy, times[-1] - began, measure_peak_memory() - idle)
    if settings.get("pt2"):
        return outcome._replace(corrected=result.energy + result.pt2_correction, error=result.pt2_error)
    return outcome


def race(program: Path, cr2: Path, turns: int) -> None:
    """Dice is told the reference determinant. So are we, in the rows without screening."""
    print("| system | program | determinants | energy | s | GB | with PT2 |")
    for name, (size, schedule) in RACES.items():
        given = MOLECULES[name].load(references="none") if name in MOLECULES else anqs.load_hamiltonian(cr2)
        told = anqs.solve(given, method="sci", determinants=1000).hamiltonian
        rows = {}
        for _ in range(turns):
            outcomes = {
                "Dice": run_dice(program, told.integrals, told.sector.reference, schedule),
                "sci": time_ours(told, determinants=size, screening=False),
                "sci, with screening": time_ours(given, determinants=size),
            }
            for label, outcome in outcomes.items():
                rows.setdefault(label, []).append(outcome)
        rows["sci, with PT2"] = [ours := time_ours(told, determinants=size, screening=False, pt2=True)]
        if name in DICE_PT2:
            pt2 = f"{DICE_PT2[name]}\ntargetError {ours.error}"
            rows["Dice, with PT2"] = [run_dice(program, told.integrals, told.sector.reference, schedule, pt2)]
        for label, outcomes in rows.items():
            last, seconds = outcomes[-1], np.median([each.seconds for each in outcomes])
            corrected = f"{last.corrected:.6f} ± {last.error:.6f}" if last.corrected else ""
            cells = f"{last.size:,} | {last.energy:.6f} | {seconds:.2f} | {last.peak_bytes / 1e9:.2f}"
            print(f"| {name} | {label} | {cells} | {corrected} |", flush=True)


def ask_for_accuracy(fe2s2: Path | None, seconds: float) -> None:
    """The time leaves out PySCF."""
    print("| system | method | determinants | energy | best estimate | reached | s |")
    for name in ("C2", "N2-cc-pVDZ", "Fe2S2", "H30"):
        is_hard = name in hard.REFERENCES
        hamiltonian = hard.load(name, fe2s2, "auto") if is_hard else MOLECULES[name].load(references="none")
        exact, began = hard.REFERENCES[name] if is_hard else MOLECULES[name].reference, time.perf_counter()
        result = anqs.solve(hamiltonian, accuracy=1e-3, time_limit=seconds if is_hard else None)
        best = (
            result.best_estimate
            and f"{1e3 * (result.best_estimate - exact):+.2f} ± {1e3 * result.best_estimate_error:.2f}"
        )
        print(
            f"| {name} | {result.method} | {result.n_determinants:,} | {1e3 * (result.energy - exact):.2f} "
            f"| {best} | {result.accuracy_reached} | {time.perf_counter() - began:.1f} |",
            flush=True,
        )


def solve_benzene(geometry: Path) -> None:
    """The geometry is that of Eriksen et al., arXiv:2008.02678. The time includes PySCF."""
    logging.basicConfig(level=logging.INFO)
    began = time.perf_counter()

    def report(progress: anqs.Progress) -> None:
        print(
            *progress[:4],
            f"{time.perf_counter() - began:.0f} s, {measure_peak_memory() / 1e9:.1f} GB",
            flush=True,
        )

    hamiltonian = anqs.load_hamiltonian(geometry, basis="cc-pvdz", frozen_core=True, references="none")
    result = anqs.solve(
        hamiltonian, method="sci", determinants=10**6, optimize_orbitals=True, callback=report
    )
    report(anqs.Progress("done", result.n_determinants, None, result.energy))
    print(result.to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["dice", "accuracy", "benzene"])
    parser.add_argument("path", type=Path, help="of Dice's program, Fe2S2's FCIDUMP or benzene's geometry")
    parser.add_argument("--cr2", type=Path, help="its FCIDUMP")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=60, help="the time limit on the hard systems")
    options = parser.parse_args()
    print(describe_hardware())
    if options.what == "dice":
        race(options.path, options.cr2, options.turns)
    elif options.what == "accuracy":
        ask_for_accuracy(options.path, options.seconds)
    else:
        solve_benzene(options.path)


if __name__ == "__main__":
    main()
