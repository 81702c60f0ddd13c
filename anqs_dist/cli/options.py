"""The options that commands share. None means not given, so that a file or a default can decide."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option


def _make(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, show_default=False, metavar=metavar)


_MOLECULE, _METHOD, _TUNING, _HARDWARE, _OUTPUT = "Molecule", "Method", "Tuning", "Hardware", "Output"

Input = Annotated[
    str,
    Argument(
        metavar="INPUT",
        help="A geometry, in a file or inline ('N 0 0 0; N 0 0 1.1'), an FCIDUMP, an OpenFermion file, "
        "a sum of Pauli strings or a stored Hamiltonian.",
    ),
]
RunPath = Annotated[Path, Argument(metavar="RUN.zarr", help="The store of a run.")]

Basis = Annotated[
    str | None, _make(_MOLECULE, "A name or a file, also by element: cc-pvdz,H=sto-3g (sto-3g).")
]
Cartesian = Annotated[bool | None, _make(_MOLECULE, "Six d and ten f functions (spherical ones).")]
Charge = Annotated[int | None, _make(_MOLECULE, "The net charge (0).")]
Multiplicity = Annotated[int | None, _make(_MOLECULE, "2S + 1 (the lowest that fits).")]
Unit = Annotated[str | None, _make(_MOLECULE, "Of the coordinates (angstrom).", metavar="angstrom|bohr")]
FrozenCore = Annotated[bool | None, _make(_MOLECULE, "Freeze the atoms' cores.")]
ActiveSpace = Annotated[str | None, _make(_MOLECULE, "Correlate only these.", metavar="ELECTRONS,ORBITALS")]
Orbitals = Annotated[
    str | None, _make(_MOLECULE, "auto, canonical, local, or the natural ones of mp2 or ccsd (auto).")
]
Irrep = Annotated[str | None, _make(_MOLECULE, "The state's irrep (whichever is lowest).")]
Electrons = Annotated[str | None, _make(_MOLECULE, "If the input does not say.", metavar="N|UP,DOWN")]
Encoding = Annotated[
    str | None, _make(_MOLECULE, "Of a qubit operator: jordan-wigner, bravyi-kitaev or parity.")
]
References = Annotated[str | None, _make(_MOLECULE, "Also compute: cisd,ccsd,ccsd_t,fci or none (auto).")]

Method = Annotated[
    str | None, _make(_METHOD, "anqs (the paper's), sci (selected CI), vmc (Monte Carlo) or auto (anqs).")
]
Accuracy = Annotated[
    float | None,
    _make(_METHOD, "Go on until the best estimate is this good; makes the method auto.", metavar="HARTREE"),
]
OptimizeOrbitals = Annotated[
    bool | None, _make(_METHOD, "With sci, rotate the orbitals to lower the energy.")
]
Samples = Annotated[
    int | None, _make(_METHOD, "Distinct determinants in each iteration (10000), or vmc's chains (512).")
]
Iterations = Annotated[int | None, _make(_METHOD, "Run exactly so many in all (until converged).")]
Seed = Annotated[int | None, _make(_METHOD, "Of all random numbers (0).")]
Preset = Annotated[str | None, _make(_METHOD, "The recipe (default).", metavar="default|paper")]
Config = Annotated[Path | None, _make(_METHOD, "Settings, which options override.", metavar="FILE.toml")]
Determinants = Annotated[int | None, _make(_METHOD, "Refine, or grow sci (100000), to so many determinants.")]
Roots = Annotated[int | None, _make(_METHOD, "Find so many of the lowest states, by selected CI (1).")]
Pt2 = Annotated[bool | None, _make(_METHOD, "Add the second-order correction, and extrapolate.")]

Pairs = Annotated[str | None, _make(_TUNING, "The search: auto, strings, terms, batch or trie (auto).")]
Dtype = Annotated[str | None, _make(_TUNING, "Of the network: float32 or float64 (float32).")]
Width = Annotated[int | None, _make(_TUNING, "Units in a hidden layer (64).")]
QuditSize = Annotated[int | None, _make(_TUNING, "Qubits decided at once (6).")]
LearningRate = Annotated[float | None, _make(_TUNING, "Before any decay (by preset).")]
SpinPenalty = Annotated[
    float | None,
    _make(
        _TUNING, "Weight of the S^2 penalty in hartree (0.1): the least for anqs and sci, the most for vmc."
    ),
]
SrSamples = Annotated[int | None, _make(_TUNING, "Samples for stochastic reconfiguration (by preset).")]
SrUntil = Annotated[int | None, _make(_TUNING, "The last iteration that uses it (all do).")]
Assignments = Annotated[list[str] | None, _make(_TUNING, "Any other setting.", "--set", metavar="NAME=VALUE")]

Workers = Annotated[int | None, _make(_HARDWARE, "Start so many Dask workers on this machine.")]
ClusterFile = Annotated[Path | None, _make(_HARDWARE, "Start the cluster in this file.", metavar="FILE.yaml")]
Scheduler = Annotated[str | None, _make(_HARDWARE, "Use a running Dask cluster.", metavar="ADDRESS_OR_FILE")]
Device = Annotated[str, _make(_HARDWARE, "Where workers compute (auto).", metavar="auto|cpu|cuda")]
Threads = Annotated[int | None, _make(_HARDWARE, "Threads of each worker (its share of the cores).")]
TimeLimit = Annotated[
    float | None, _make(_HARDWARE, "Checkpoint and stop by then; vmc uses all of it.", metavar="SECONDS")
]
DryRun = Annotated[bool, _make(_HARDWARE, "Print the job script of --cluster, and stop.", "--dry-run")]

Out = Annotated[Path | None, _make(_OUTPUT, "A new store for the run.", metavar="RUN.zarr")]
CheckpointEvery = Annotated[int | None, _make(_OUTPUT, "Iterations between checkpoints (100).")]
Json = Annotated[bool, _make(_OUTPUT, "Print one JSON object.", "--json")]
