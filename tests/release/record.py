"""Write ``stores.tar.xz`` and ``recorded.json``: what the release, commit db02ab1, stores and reports.

Both files are evidence, so only the release may write them. To add a case, run from the repository's root:

    git worktree add ../release db02ab1
    PYTHONPATH=../release python tests/release/record.py

To check the tests themselves against the release:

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
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np

import anqs_dist

HERE = Path(__file__).resolve().parent
ARCHIVE = HERE / "stores.tar.xz"
RECORDED = HERE / "recorded.json"
# What `hash_source` gives for db02ab1.
RELEASE_SOURCE = "47f6cdcb651d1ee2"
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

# For each stored run, the commands that go on with it. Each starts from a fresh copy.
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
# What the docs name below the top level. `Chooser` is a type alias, and has no signature to record.
DEEP_NAMES = (
    "storage.store.Store",
    "kernels.pairs.PairSearch",
    "kernels.device.Device",
    "solver.settings.Settings",
    "inputs.load_hamiltonian",
)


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
    # Programs construct these two. They only receive the others, or get them from class methods.
    if thing.__name__ in ("FCISolver", "Progress"):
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


def write_stores():
    """Fill the working directory, and return what the two studies printed."""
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

    studies = {}
    for kind in ("curve", "scaling"):
        printed = call_json(f"{kind} {kind}.toml")
        studies[kind] = {"json": printed, "csv": Path(f"{kind}.csv").read_text().splitlines()}
    for export in (*Path().glob("*.csv"), *Path().glob("*.png")):
        export.unlink()
    return studies


def pack_stores():
    """Archive the working directory, without owners or times."""

    def anonymise(member):
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(ARCHIVE, "w:xz", format=tarfile.GNU_FORMAT) as archive:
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


def record_surface():
    with anqs_dist.open_cluster(device="cpu", threads=1) as cluster:
        attributes = dataclasses.asdict(cluster)
    doctor = call_json("doctor --device cpu")
    call("show refined.zarr --densities densities.npz")
    with np.load("densities.npz") as densities:
        shapes = {name: array.shape for name, array in densities.items()}
    return {
        "names": {name: describe_object(find_object(name)) for name in anqs_dist.__all__},
        "deep_names": {name: describe_object(find_object(name)) for name in DEEP_NAMES},
        "settings": {name: anqs_dist.Settings(preset=name).model_dump() for name in ("default", "paper")},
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


def main():
    if hash_source() != RELEASE_SOURCE:
        sys.exit(f"{anqs_dist.__file__} is not that of db02ab1; put a checkout of it on PYTHONPATH")
    with tempfile.TemporaryDirectory() as folder, chdir(folder), mock.patch("platform.node", lambda: HOST):
        studies = write_stores()
        pack_stores()
        integrals = anqs_dist.load_hamiltonian("integrals.zarr").integrals
        recorded = {
            "studies": studies,
            "runs": {name: record_run(name) for name in SEQUELS},
            "integrals": hash_arrays(h1=integrals.h1, eri=integrals.eri),
            "fresh": {name: call_json(command) for name, command in FRESH.items()},
            **record_surface(),
        }
    RECORDED.write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    main()
