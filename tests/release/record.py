"""Write ``COMMIT.tar.xz`` and ``COMMIT.json``: what the release of that commit stores and reports.

Both files are evidence, so only their release may write them. To add a case, run from the repository's root:

    git worktree add ../release 15647b5
    PYTHONPATH=../release python tests/release/record.py

To check the tests themselves against the latest release:

    python -m pytest -o "pythonpath=../release ." tests/release
"""

import dataclasses
import hashlib
import inspect
import io
import json
import shutil
import signal
import sys
import tarfile
import tempfile
from contextlib import chdir, nullcontext, redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np

import anqs_dist

HERE = Path(__file__).resolve().parent
# Each release's commit, by what `hash_source` gives for it. No two of their stores have the same name.
COMMITS = {"47f6cdcb651d1ee2": "db02ab1", "8bbb5bff654b62e6": "15647b5"}
# A timing is stored under its machine's name, so both the recording and the tests go by this one.
HOST = "release"

# No orbitals are degenerate, and the sector's 133 determinants outnumber every batch and refinement here.
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
# A spin chain with complex matrix elements and one Z2 symmetry.
CHAIN = " +\n".join(
    f"{0.4 + 0.07 * site:.2f} [Z{site}] +\n{-0.9 + 0.05 * site:.2f} [X{site} X{site + 1}] +\n"
    f"0.2 [X{site} Y{site + 1}]"
    for site in range(6)
)
LONG_CHAIN = " + ".join(
    f"{1 + 0.07 * site:.2f} [Z{site}] + -0.5 [X{site} X{site + 1}] + 0.2 [X{site} Y{site + 1}]"
    for site in range(14)
)
CURVE = """\
title = "Hydrogen"
geometry = "H 0 0 0; H 0 0 {r}"

[scan]
r = [0.5, 0.7, 0.9, 1.3]

[settings]
basis = "6-31g"
references = ["fci"]
samples = 6
iterations = 4
width = 4
qudit_size = 4
dtype = "float64"
"""
SCALING = """\
samples = [4, 6]
warmup = 1
repeats = 2

[molecules]
H2 = "H 0 0 0; H 0 0 0.74"

[settings]
basis = "6-31g"
samples = 6
iterations = 3
width = 4
qudit_size = 4
"""

# For each run of db02ab1, the commands that go on with it. Each starts from a fresh copy.
SEQUELS = {
    "stopped": ["resume", "refine --determinants 60 --pt2"],
    "paper": ["resume --iterations 12", "refine --determinants 60"],
    "refined": ["resume", "refine --determinants 90 --pt2"],
    "half-refined": ["resume"],
    "chain": ["resume --iterations 12", "refine --determinants 40 --pt2"],
}
# Commands that make something new, from stored Hamiltonians or from nothing.
FRESH = {
    "run-integrals": "run integrals.zarr --samples 200 --iterations 2 --width 4 --set qudit_size=4",
    "run-pauli": "run pauli.zarr --samples 200 --iterations 2 --width 4 --set qudit_size=4",
    "prepare": "prepare hydrogen.xyz --basis 6-31g --references cisd,ccsd,ccsd_t,fci --out new.zarr",
    "check-curve": "curve curve.toml --check",
    "check-scaling": "scaling scaling.toml --check",
}

# A study names each point after a hash of its settings, so this one has a point for each kind of run.
METHODS_CURVE = """\
title = "Lithium hydride"
geometry = "Li 0 0 0; H 0 0 {r}"

[scan]
r = [1.6, 2.0]

[settings]
frozen_core = true
references = ["fci"]

[[sweep]]
method = "sci"
roots = [1, 2]

[[sweep]]
method = "sci"
optimize_orbitals = true
pt2 = true

[[sweep]]
accuracy = 0.001

[[sweep]]
method = "vmc"
samples = 16
width = 4
iterations = 10

[[sweep]]
samples = 4
width = 4
iterations = 6
determinants = 20
"""
# Stopped in the training of its second point.
STOPPED_CURVE = CURVE.replace("0.7, 0.9, 1.3]", "0.7, 0.9]")

_SCI = {"method": "sci", "determinants": 1500}
_NETWORK = {"samples": 20, "width": 4, "qudit_size": 4, "dtype": "float64", "iterations": 10}
_VMC = {"method": "vmc", "samples": 64, "width": 4, "iterations": 60, "dtype": "float64"}
# The runs of 15647b5: the Hamiltonian, the settings, and the stage and count at which SIGTERM comes, if any.
METHOD_RUNS = {
    "sci": ("water", _SCI | {"determinants": 500}, None),
    "sci-stopped": ("water", _SCI, ("refinement", 1)),
    "sci-unstarted": ("water", _SCI, ("screening", 0)),
    "sci-pt2": ("cation", _SCI | {"determinants": 500, "pt2": True}, None),
    "sci-pt2-stopped": ("cation", _SCI | {"pt2": True}, ("pt2", 0)),
    "sci-accuracy": ("water", {"accuracy": 1e-3}, None),
    "sci-accuracy-stopped": ("water", {"accuracy": 1e-3}, ("refinement", 1)),
    "sci-complex-stopped": ("spins", _SCI | {"determinants": 3000}, ("refinement", 1)),
    "roots": ("water", _SCI | {"roots": 3, "pt2": True}, None),
    "roots-stopped": ("water-a1", _SCI | {"roots": 2, "determinants": 3000}, ("refinement", 1)),
    "roots-network": ("water-a1", _NETWORK | {"roots": 2, "determinants": 500}, None),
    "orbitals": ("water", _SCI | {"determinants": 500, "optimize_orbitals": True}, None),
    "orbitals-stopped": ("water", _SCI | {"optimize_orbitals": True}, ("refinement", 1)),
    "vmc": ("hydrogens", _VMC, None),
    "vmc-stopped": ("hydrogens", _VMC, ("training", 20)),
    "vmc-estimate-stopped": ("hydrogens", _VMC, ("estimate", 0)),
    "anqs": ("water", _NETWORK | {"determinants": 500, "pt2": True}, None),
    "anqs-stopped": ("water", _NETWORK | {"determinants": 1500, "pt2": True}, ("refinement", 1)),
}

# What each release's docs name below the top level, and has a signature to record.
DEEP_NAMES = {
    "db02ab1": (
        "storage.store.Store",
        "kernels.pairs.PairSearch",
        "kernels.device.Device",
        "solver.settings.Settings",
        "inputs.load_hamiltonian",
    ),
    "15647b5": (
        "storage.store.Store",
        "storage.snapshot.Snapshot",
        "cluster.coordination.describe_cluster",
        "cluster.coordination.start_workers",
        "parallel.pool.bind",
    ),
}
# The settings that change the defaults of others.
DEFAULTS = {
    "default": {},
    "paper": {"preset": "paper"},
    "sci": {"method": "sci"},
    "vmc": {"method": "vmc"},
    "accuracy": {"accuracy": 0.001},
    "roots": {"roots": 2},
}


def find_object(path):
    """Return what a dotted path below ``anqs_dist`` names."""
    module, _, name = f"anqs_dist.{path}".rpartition(".")
    return getattr(import_module(module), name)


def describe_parameters(function):
    """Return a signature as ``name: "KIND"`` or ``name: "KIND = default"``, in order."""
    described = {}
    for name, parameter in inspect.signature(function).parameters.items():
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        described[name] = parameter.kind.name + default
    return described


def describe_object(thing):
    """Return a function's signature, or a class's own methods with theirs and its other attributes."""
    if not inspect.isclass(thing):
        return {"call": describe_parameters(thing)}
    own = [base for base in thing.__mro__ if base.__module__.startswith("anqs_dist")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    names = sorted(name for name in names if not name.startswith(("_", "model_")))
    methods = [name for name in names if callable(getattr(thing, name, None))]
    described = {
        "methods": {name: describe_parameters(getattr(thing, name)) for name in methods},
        "attributes": [name for name in names if name not in methods],
    }
    # Programs construct these. They only receive the others, or get them from class methods.
    if thing.__name__ in ("FCISolver", "Progress", "Snapshot"):
        described["call"] = describe_parameters(thing)
    return described


def describe_commands():
    """Return each command's options that take a value, and its switches."""
    from typer.main import get_command

    from anqs_dist.cli.main import app

    described = {}
    for name, command in get_command(app).commands.items():
        options = [each for each in command.params if each.param_type_name == "option"]
        described[name] = {
            "options": [flag for each in options if not each.is_flag for flag in each.opts],
            "switches": [
                flag for each in options if each.is_flag for flag in each.opts + each.secondary_opts
            ],
        }
    return described


def hash_source():
    root = Path(anqs_dist.__file__).parent
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(root.rglob("*.py")))).hexdigest()[:16]


def hash_arrays(**arrays):
    return {name: hashlib.sha256(array.tobytes()).hexdigest()[:16] for name, array in arrays.items()}


def hash_state(result):
    return hash_arrays(determinants=result.determinants, coefficients=result.coefficients)


def call(command):
    """Return the standard output of a command, which must succeed."""
    from anqs_dist.cli.main import main

    with mock.patch.object(sys, "argv", ["anqs", *command.split()]), redirect_stdout(io.StringIO()) as out:
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise
    return out.getvalue()


def call_json(command):
    return json.loads(call(f"{command} --json"))


def stop_at(stage, done):
    """Return a callback that sends SIGTERM once a stage has come so far."""

    def callback(progress):
        if progress.stage == stage and progress.done >= done:
            signal.raise_signal(signal.SIGTERM)

    return callback


def write_network_stores():
    """Fill the working directory with the stores of db02ab1, and return what the two studies printed."""
    Path("hydrogen.xyz").write_text("2\n\nH 0 0 0\nH 0 0 0.74\n")
    Path("water.xyz").write_text("3\n\n" + WATER.replace("; ", "\n") + "\n")
    Path("chain.txt").write_text(CHAIN + "\n")
    Path("curve.toml").write_text(CURVE)
    Path("scaling.toml").write_text(SCALING)
    call("prepare water.xyz --references ccsd_t,fci --out integrals.zarr")
    call("prepare chain.txt --out pauli.zarr")

    water = anqs_dist.load_hamiltonian("integrals.zarr")
    chain = anqs_dist.load_hamiltonian("pauli.zarr")
    single = {"samples": 20, "width": 4, "qudit_size": 4, "threads": 1}
    double = single | {"dtype": "float64"}
    solve = anqs_dist.solve
    solve(
        water,
        out="stopped.zarr",
        iterations=32,
        checkpoint_every=20,
        callback=stop_at("training", 26),
        **double,
    )
    solve(water, out="paper.zarr", iterations=6, preset="paper", sr_samples=10, **double | {"qudit_size": 6})
    solve(water, out="refined.zarr", iterations=10, determinants=50, pt2=True, **single)
    solve(
        water,
        out="half-refined.zarr",
        iterations=10,
        determinants=100,
        pt2=True,
        callback=stop_at("refinement", 1),
        **double | {"samples": 5},
    )
    solve(chain, out="chain.zarr", iterations=6, optimizer="adam", **double)

    return {kind: record_study(kind, kind) for kind in ("curve", "scaling")}


def make_hamiltonians(spins):
    """Return the Hamiltonians of ``METHOD_RUNS``. A sector of water has about 11,000 determinants."""
    load = anqs_dist.load_hamiltonian
    water = {"basis": "6-31g", "active_space": (8, 10)}
    return {
        "water": load(WATER, **water),
        "water-a1": load(WATER, irrep="A1", **water),
        "cation": load(WATER, charge=1, multiplicity=2, basis="6-31g", active_space=(7, 10)),
        "spins": anqs_dist.Hamiltonian.from_openfermion(spins),
        "hydrogens": load("H 0 0 0; H 0 0 1.6; H 0 0 3.3; H 0 0 4.8"),
    }


def solve_exactly(integrals, irrep):
    """Return PySCF's three lowest energies of the lowest spin, in one irrep or in any."""
    from pyscf import fci

    solver = fci.direct_spin1.FCI() if irrep is None else fci.direct_spin1_symm.FCI()
    if irrep is not None:
        solver.orbsym, solver.wfnsym = np.array(integrals.orbital_irreps), 0
    spin = abs(integrals.nelec[0] - integrals.nelec[1]) / 2
    fci.addons.fix_spin_(solver, shift=0.5, ss=spin * (spin + 1))
    problem = (integrals.h1, integrals.eri, integrals.norb, integrals.nelec)
    return solver.kernel(*problem, ecore=integrals.core_energy, nroots=5, max_cycle=300)[0][:3].tolist()


def write_method_stores():
    """Fill the working directory with the stores of 15647b5, and return the exact energies of their runs."""
    from anqs_dist.solver.stopping import StopRequest
    from openfermion import QubitOperator, get_sparse_operator
    from scipy.sparse.linalg import eigsh

    from anqs_dist.cluster.coordination import describe_cluster
    from anqs_dist.studies.curve import complete_curve
    from anqs_dist.studies.curve_plan import plan_curve

    spins = QubitOperator(LONG_CHAIN)
    hamiltonians = make_hamiltonians(spins)
    for name, (system, settings, stop) in METHOD_RUNS.items():
        callback = stop and stop_at(*stop)
        anqs_dist.solve(hamiltonians[system], out=f"{name}.zarr", callback=callback, threads=1, **settings)

    Path("methods-curve.toml").write_text(METHODS_CURVE)
    Path("stopped-curve.toml").write_text(STOPPED_CURVE)
    callbacks = iter([None, stop_at("training", 2)])
    complete_curve(
        plan_curve("stopped-curve.toml"),
        Path("stopped-curve.zarr"),
        nullcontext(describe_cluster(None, "cpu", 1)),
        StopRequest(None),
        lambda *_: nullcontext(next(callbacks)),
    )
    exact = {"spins": eigsh(get_sparse_operator(spins), k=1, which="SA")[0].tolist()}
    for name in hamiltonians.keys() - {"spins"}:
        exact[name] = solve_exactly(hamiltonians[name].integrals, "A1" if name == "water-a1" else None)
    return dict(sorted(exact.items()))


def record_study(kind, name):
    printed = call_json(f"{kind} {name}.toml")
    return {"json": printed, "csv": Path(f"{name}.csv").read_text().splitlines()}


def pack_stores(commit):
    """Archive the working directory, without owners, times, or the tables and plots of studies."""
    for export in (*Path().glob("*.csv"), *Path().glob("*.png")):
        export.unlink()

    def anonymise(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(HERE / f"{commit}.tar.xz", "w:xz", format=tarfile.GNU_FORMAT) as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymise)


def record_run(name):
    path = f"{name}.zarr"
    recorded = {
        "show": call_json(f"show {path}"),
        "properties": call_json(f"show {path} --properties"),
        "history": call(f"show {path} --history").splitlines(),
        "state": hash_state(anqs_dist.load_result(path)),
        "sequels": {},
    }
    for sequel in SEQUELS[name]:
        shutil.copytree(path, "copy.zarr")
        printed = call_json(f"{sequel} copy.zarr")
        energies = anqs_dist.load_result("copy.zarr").history["energy"].tolist()
        recorded["sequels"][sequel] = {"json": printed, "energies": energies}
        shutil.rmtree("copy.zarr")
    return recorded


def record_method_run(name):
    """Return what a stored run shows and, if it was stopped, what it gives when resumed."""
    path = f"{name}.zarr"
    result = anqs_dist.load_result(path)
    recorded = {
        "show": call_json(f"show {path}"),
        "history": call(f"show {path} --history").splitlines(),
        "states": [hash_state(root) for root in result.roots],
    }
    if result.energy is not None:
        recorded["properties"] = call_json(f"show {path} --properties --leading 3")
        for key in recorded["show"]:
            del recorded["properties"][key]
    if METHOD_RUNS[name][2]:
        recorded["resumed"] = call_json(f"resume {path} --threads 1")
    return recorded


def record_surface(commit, run, defaults):
    with anqs_dist.open_cluster(device="cpu", threads=1) as cluster:
        attributes = dataclasses.asdict(cluster)
    doctor = call_json("doctor --device cpu")
    call(f"show {run}.zarr --densities densities.npz")
    with np.load("densities.npz") as densities:
        shapes = {name: array.shape for name, array in densities.items()}
    return {
        "names": {name: describe_object(find_object(name)) for name in anqs_dist.__all__},
        "deep_names": {name: describe_object(find_object(name)) for name in DEEP_NAMES[commit]},
        "settings": {name: anqs_dist.Settings(**DEFAULTS[name]).model_dump() for name in defaults},
        "cluster": attributes,
        "commands": describe_commands(),
        "densities": shapes,
        "doctor": {
            "keys": list(doctor),
            "worker": list(doctor["workers"][0]),
            "versions": list(doctor["workers"][0]["versions"]),
            "check": list(doctor["workers"][0]["checks"][0]),
        },
    }


def record_db02ab1():
    studies = write_network_stores()
    pack_stores("db02ab1")
    integrals = anqs_dist.load_hamiltonian("integrals.zarr").integrals
    return {
        "studies": studies,
        "runs": {name: record_run(name) for name in SEQUELS},
        "integrals": hash_arrays(h1=integrals.h1, eri=integrals.eri),
        "fresh": {name: call_json(command) for name, command in FRESH.items()},
        **record_surface("db02ab1", "refined", ("default", "paper")),
    }


def record_15647b5():
    exact = write_method_stores()
    finished = record_study("curve", "methods-curve")
    pack_stores("15647b5")
    stopped = anqs_dist.load_curve("stopped-curve.zarr").to_dict()
    return {
        "exact": exact,
        "studies": {
            "methods-curve": finished,
            "stopped-curve": {"json": stopped, "resumed": call_json("curve stopped-curve.toml")},
        },
        "runs": {name: record_method_run(name) for name in METHOD_RUNS},
        **record_surface("15647b5", "sci", DEFAULTS),
    }


def main():
    if (commit := COMMITS.get(hash_source())) is None:
        sys.exit(f"{anqs_dist.__file__} is not that of a release; put a checkout of one on PYTHONPATH")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), mock.patch("platform.node", lambda: HOST):
        recorded = {"db02ab1": record_db02ab1, "15647b5": record_15647b5}[commit]()
    (HERE / f"{commit}.json").write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    main()
