"""Molecular ground states from autoregressive neural quantum states.

The public names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from anqs_dist.errors import InputError as InputError
    from anqs_dist.errors import RunError as RunError
    from anqs_dist.hamiltonian.model import Hamiltonian as Hamiltonian

_HOMES = {
    "Hamiltonian": "hamiltonian.model",
    "InputError": "errors",
    "RunError": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
