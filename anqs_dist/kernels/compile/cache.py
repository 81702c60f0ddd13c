"""Numba's cache of compiled kernels, made safe across upgrades, shared homes and full disks.

As it comes, it can give wrong numbers in two ways. It stamps a kernel with its own file alone, although the
machine code holds every helper that the kernel calls, and the cache outlives ``pip install --upgrade``. And
it numbers a kernel's variants in an index that has no lock, so two nodes that compile at once can pair one's
CPU or signature with the other's code. So here each version of a module's source has a directory of its
own, and each variant a file of its own, with no index.
"""

import hashlib
import os
import pickle
import shutil
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

# Numba chooses a directory by the installation's path, which containers of different versions have in
# common. Keeping a few versions spares them from deleting each other's kernels.
_VERSIONS_KEPT = 3
# Sets the options with which every kernel is compiled.
_COMPILER = f"{__package__}.jit"
# The values that Numba compiles into a kernel as constants.
_CONSTANTS = (int, float, complex, np.generic, np.ndarray)


@cache
def hash_source(module_name: str) -> str:
    """Return a digest of all that a module's kernels are compiled from.

    That is the text and the numerical constants of the module itself, and of every module from which it takes
    compiled code, directly or not. Any other file can be edited without a kernel being compiled again.
    """
    modules, pending = set(), [module_name, _COMPILER]
    while pending:
        if (name := pending.pop()) not in modules:
            modules.add(name)
            pending += filter(None, map(_locate_compiled_code, vars(sys.modules[name]).values()))
    digest = hashlib.sha256()
    for name in sorted(modules):
        namespace = vars(sys.modules[name])
        constants = sorted((key, value) for key, value in namespace.items() if _is_constant(value))
        digest.update(Path(namespace["__file__"]).read_bytes())
        digest.update(repr([(key, _spell_out(value)) for key, value in constants]).encode())
    return digest.hexdigest()[:16]


def _locate_compiled_code(value: object) -> str | None:
    """Return the module that defines a kernel or an intrinsic, or the name of a module that holds any."""
    if isinstance(value, ModuleType):
        is_own = value.__name__.startswith("anqs_dist.")
        return value.__name__ if is_own and any(map(_is_compiled, vars(value).values())) else None
    return value.__module__ if _is_compiled(value) else None


def _is_compiled(value: object) -> bool:
    return isinstance(value, Dispatcher | _Intrinsic) and not value.__module__.startswith("numba.")


def _is_constant(value: object) -> bool:
    return all(map(_is_constant, value)) if isinstance(value, tuple) else isinstance(value, _CONSTANTS)


def _spell_out(value: Any) -> object:
    """NumPy would shorten and round an array's text."""
    if isinstance(value, tuple):
        return [_spell_out(each) for each in value]
    return (value.dtype.str, value.shape, value.tobytes()) if isinstance(value, np.ndarray) else value


class KernelCache(FunctionCache):
    """Loads only what was compiled from this very source for this CPU, and does without a disk that is full.

    Raises:
        RuntimeError: If no cache directory is writable.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _KernelFiles(Path(self.cache_path), function.__module__, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _KernelFiles(IndexDataCacheFile):
    """One file for each of Numba's keys, which name a signature and a CPU.

    A file holds a SHA-256, then the key and the machine code. One that is unreadable or damaged counts as
    absent, and the next compilation replaces it.
    """

    def __init__(self, root: Path, module_name: str, kernel: str) -> None:
        super().__init__(str(root), kernel, None)
        self._root = root
        self._module_name = module_name
        self._kernel = kernel

    @property
    def _directory(self) -> Path:
        """Found at a kernel's first call, since its module is still being imported when it is defined."""
        return self._root / f"{self._module_name}-{hash_source(self._module_name)}"

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # Unpickling fails with errors of many types.
            content = self._locate(key).read_bytes()
            checksum, payload = content[:32], content[32:]
            if checksum == hashlib.sha256(payload).digest():
                stored_key, code = pickle.loads(payload)
                return code if stored_key == key else None
        return None

    def save(self, key: Any, data: Any) -> None:
        if not self._directory.is_dir():
            _remove_old_versions(self._root, self._module_name)
            self._directory.mkdir(exist_ok=True)
        payload = self._dump((key, data))
        with self._open_for_write(self._locate(key)) as file:  # Writes aside, then renames.
            file.write(hashlib.sha256(payload).digest() + payload)

    def _locate(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._directory / f"{self._kernel}.{digest}.nbc"


def _remove_old_versions(root: Path, module_name: str) -> None:
    """Make room for one more version of a module's kernels, keeping those that were written last."""
    with suppress(OSError):  # Another process is removing them.
        versions = sorted(root.glob(f"{module_name}-*"), key=os.path.getmtime, reverse=True)
        for old in versions[_VERSIONS_KEPT - 1 :]:
            shutil.rmtree(old, ignore_errors=True)
