"""Import paths that a released manual named, and where their modules are now."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "anqs_dist.ansatz.fused": "anqs_dist.ansatz.autoregressive.fused",
    "anqs_dist.ansatz.tree": "anqs_dist.ansatz.autoregressive.tree",
    "anqs_dist.kernels.outside": "anqs_dist.kernels.external",
    "anqs_dist.kernels.strings": "anqs_dist.kernels.cpu.search",
    "anqs_dist.methods.roots": "anqs_dist.methods.sci",
}


class MovedModules:
    """A finder and loader for ``sys.meta_path``, which answers an old path with the module itself."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
