"""Refinement: its accuracy, and what the network adds to it.

``accuracy`` solves four molecules with the same settings. ``race`` follows C2/cc-pVDZ from its geometry,
with and without the network, and draws docs/img/refinement.png.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from molecules import MOLECULES, describe_hardware

import anqs_dist as anqs

SETTINGS = {"iterations": 150, "determinants": 150_000}
CHEMICAL_ACCURACY = 1.6
PLOT = Path(__file__).parents[1] / "docs/img/refinement.png"

Trace = list[tuple[int, float, float]]
"""Determinants, energy and seconds."""


def report_accuracy(threads: int) -> None:
    print("| molecule | reference | network | subspace | refined | with PT2 | its error | extrapolated |")
    for name in ("C2", "N2-cc-pVDZ", "Li2Te", "BeI2"):
        molecule = MOLECULES[name]
        result = anqs.solve(molecule.load(), pt2=True, threads=threads, **SETTINGS)
        energies = [result.network_energy, result.subspace_energy, result.energy]
        energies += [result.energy + result.pt2_correction, molecule.reference + result.pt2_error]
        cells = [
            f"{1e3 * (energy - molecule.reference):.4f}" for energy in [*energies, result.extrapolated_energy]
        ]
        print(f"| {name} | {molecule.method} |", " | ".join(cells), "|", flush=True)


def trace_with_network(hamiltonian: anqs.Hamiltonian, threads: int) -> Trace:
    began, trace = time.perf_counter(), []

    def note(progress: anqs.Progress) -> None:
        if progress.stage == "subspace":
            trace.append(time.perf_counter() - began)
        elif progress.stage == "refinement" and progress.energy is not None:
            trace.append((progress.done, progress.energy, time.perf_counter() - began))

    result = anqs.solve(hamiltonian, threads=threads, callback=note, **SETTINGS)
    return [(anqs.Settings().samples, result.subspace_energy, trace[0]), *trace[1:]]


def trace_without_network(hamiltonian: anqs.Hamiltonian, threads: int) -> Trace:
    began, trace = time.perf_counter(), []

    def note(progress: anqs.Progress) -> None:
        if progress.energy is not None:
            trace.append((progress.done, progress.energy, time.perf_counter() - began))

    anqs.solve(
        hamiltonian, method="sci", determinants=SETTINGS["determinants"], threads=threads, callback=note
    )
    return trace


def race(threads: int) -> None:
    molecule = MOLECULES["C2"]
    anqs.solve(MOLECULES["LiH"].load(), iterations=1, determinants=100)  # Loads the compiled kernels.
    began, hamiltonian = time.perf_counter(), molecule.load()
    preparation = time.perf_counter() - began
    traces = {
        "network, then refinement": trace_with_network(hamiltonian, threads),
        "--method sci": trace_without_network(hamiltonian, threads),
    }
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    by_time, by_size = figure.subplots(1, 2, sharey=True)
    print(f"The integrals took {preparation:.1f} s, which every time includes.")
    for label, trace in traces.items():
        sizes, energies, seconds = np.array([point for point in trace if point[0] >= 1000]).T
        errors, seconds = 1e3 * (energies - molecule.reference), seconds + preparation
        print(
            label,
            *(f"  {n:9,.0f} {e:7.3f} mHa {s:6.1f} s" for n, e, s in zip(sizes, errors, seconds, strict=True)),
            sep="\n",
        )
        by_time.loglog(seconds, errors, "o-", label=label, markersize=4)
        by_size.loglog(sizes, errors, "o-", markersize=4)
    for axes, label in ((by_time, "seconds from the geometry"), (by_size, "determinants")):
        axes.axhspan(0.5, CHEMICAL_ACCURACY, color="0.9", label="within 1.6 mHa")
        axes.set(xlabel=label, ylim=(0.5, 200))
    by_time.set(ylabel="variational energy above FCI / mHa")
    figure.legend(*by_time.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(f"C$_2$ in cc-pVDZ, all electrons, {threads} threads")
    figure.savefig(PLOT, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["accuracy", "race"])
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    print(f"{describe_hardware()}; {arguments.threads} threads; {SETTINGS}; mHa above the reference")
    (race if arguments.what == "race" else report_accuracy)(arguments.threads)


if __name__ == "__main__":
    main()
