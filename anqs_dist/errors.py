"""The errors that users are meant to see."""

from importlib import import_module
from types import ModuleType


class InputError(ValueError):
    """Bad input or usage. The message names the cause; the command line exits with status 2."""


class RunError(RuntimeError):
    """A run that could not go on. The command line exits with status 1."""


def import_optional(module: str, *, extra: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module} is needed here but cannot be imported ({error}); install anqs-dist[{extra}]"
        ) from error
