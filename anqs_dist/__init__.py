"""Molecular ground states from autoregressive neural quantum states.

The public names load on first use, so that importing the package costs nothing.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from anqs_dist.moved import MovedModules

__version__ = "0.1.0"

# First in line, since an upgrade leaves old packages' cache folders, which would import as empty packages.
sys.meta_path.insert(0, MovedModules())

if TYPE_CHECKING:
    from anqs_dist.cluster.launch.opening import open_cluster as open_cluster
    from anqs_dist.errors import InputError as InputError
    from anqs_dist.errors import RunError as RunError
    from anqs_dist.hamiltonian.model import Hamiltonian as Hamiltonian
    from anqs_dist.inputs import load_hamiltonian as load_hamiltonian
    from anqs_dist.methods.interface import Progress as Progress
    from anqs_dist.methods.registry import register_method as register_method
    from anqs_dist.pyscf_plugin.fci_solver import FCISolver as FCISolver
    from anqs_dist.solver.api import load_result as load_result
    from anqs_dist.solver.api import refine as refine
    from anqs_dist.solver.api import resume as resume
    from anqs_dist.solver.api import solve as solve
    from anqs_dist.solver.local_energy import local_energies as local_energies
    from anqs_dist.solver.result import Result as Result
    from anqs_dist.solver.settings import Settings as Settings
    from anqs_dist.studies.curve import run_curve as run_curve
    from anqs_dist.studies.curve_result import CurveResult as CurveResult
    from anqs_dist.studies.curve_result import load_curve as load_curve
    from anqs_dist.studies.plot import plot_store as plot_store
    from anqs_dist.studies.scaling import run_scaling as run_scaling
    from anqs_dist.studies.scaling_result import ScalingResult as ScalingResult
    from anqs_dist.studies.scaling_result import load_scaling as load_scaling

_HOMES = {
    "FCISolver": "pyscf_plugin.fci_solver",
    "Hamiltonian": "hamiltonian.model",
    "InputError": "errors",
    "Progress": "methods.interface",
    "Result": "solver.result",
    "RunError": "errors",
    "Settings": "solver.settings",
    "load_hamiltonian": "inputs",
    "load_result": "solver.api",
    "local_energies": "solver.local_energy",
    "open_cluster": "cluster.launch.opening",
    "refine": "solver.api",
    "register_method": "methods.registry",
    "resume": "solver.api",
    "solve": "solver.api",
    "CurveResult": "studies.curve_result",
    "ScalingResult": "studies.scaling_result",
    "load_curve": "studies.curve_result",
    "load_scaling": "studies.scaling_result",
    "plot_store": "studies.plot",
    "run_curve": "studies.curve",
    "run_scaling": "studies.scaling",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
