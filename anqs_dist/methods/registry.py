"""The methods by name."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.methods.anqs.settings import AnqsSettings
from anqs_dist.methods.sci.settings import SciSettings
from anqs_dist.methods.settings import MethodSettings
from anqs_dist.methods.vmc.settings import VmcSettings

if TYPE_CHECKING:
    from anqs_dist.methods.run import Run


class AutoSettings(AnqsSettings, SciSettings, VmcSettings):
    """``method="auto"`` takes any setting, and hands on those that the chosen method reads."""


class Registration(NamedTuple):
    """A method's settings, and its ``Run`` or the import path of that. Checking settings loads no kernels."""

    settings: type[MethodSettings]
    run: "type[Run[Any]] | str"

    def load_run(self) -> "type[Run[Any]]":
        """Return the class of its runs."""
        if not isinstance(self.run, str):
            return self.run
        module, _, name = self.run.rpartition(".")
        return getattr(import_module(module), name)


METHODS = {
    "anqs": Registration(AnqsSettings, "anqs_dist.methods.anqs.run.AnqsRun"),
    "sci": Registration(SciSettings, "anqs_dist.methods.sci.run.SciRun"),
    "vmc": Registration(VmcSettings, "anqs_dist.methods.vmc.run.VmcRun"),
    "auto": Registration(AutoSettings, "anqs_dist.methods.auto.AutoRun"),
}


def register_method(name: str, settings: type[MethodSettings], run: "type[Run[Any]]") -> None:
    """Make ``solve(hamiltonian, method=name)`` run a method of your own, with stores, stops and workers.

    Args:
        name: Of the method. Register it again in any program that resumes or reads its runs.
        settings: A subclass of ``methods.settings.MethodSettings``. Its fields become keywords of ``solve``.
        run: A subclass of ``methods.run.Run``.

    Raises:
        InputError: If the name is taken by one of the package's methods.
    """
    if name in METHODS and isinstance(METHODS[name].run, str):
        raise InputError(f"the method {name!r} is the package's own; choose another name")
    METHODS[name] = Registration(settings, run)
