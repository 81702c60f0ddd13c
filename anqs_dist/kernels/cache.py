"""Numba's cache of compiled kernels, made safe across upgrades, shared homes and full disks.

As it comes, it can give wrong numbers in two ways. It stamps a kernel with its own file alone, although the
machine code holds every helper that the kernel calls, and the cache outlives ``pip install --upgrade``. And
it numbers a kernel's variants in an index that has no lock, so two nodes that compile at once can pair one's
CPU or signature with the other's code. So here each version of the package's source has a directory of its
own, and each variant a file of its own, with no index.
"""

import hashlib
import os
import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

# Numba chooses a directory by the installation's path, which containers of different versions have in
# common. Keeping a few versions spares them from deleting each other's kernels.
_VERSIONS_KEPT = 3


@cache
def hash_source() -> str:
    """Return a digest of the names and contents of the package's Python files."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()[:16]


class KernelCache(FunctionCache):
    """Loads only what was compiled from this very source for this CPU, and does without a disk that is full.

    Raises:
        RuntimeError: If no cache directory is writable.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        directory = Path(self.cache_path, f"kernels-{hash_source()}")
        self._cache_file = _KernelFiles(directory, self._impl.filename_base)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _KernelFiles(IndexDataCacheFile):
    """One file for each of Numba's keys, which name a signature and a CPU.

    A file holds a SHA-256, then the key and the machine code. One that is unreadable or damaged counts as
    absent, and the next compilation replaces it.
    """

    def __init__(self, directory: Path, kernel: str) -> None:
        super().__init__(str(directory), kernel, hash_source())
        self._directory = directory
        self._kernel = kernel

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
            _remove_old_versions(self._directory.parent)
            self._directory.mkdir(exist_ok=True)
        payload = self._dump((key, data))
        with self._open_for_write(self._locate(key)) as file:  # Writes aside, then renames.
            file.write(hashlib.sha256(payload).digest() + payload)

    def _locate(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:16]
        return self._directory / f"{self._kernel}.{digest}.nbc"


def _remove_old_versions(parent: Path) -> None:
    """Make room for one more version's directory, keeping those that were written last."""
    with suppress(OSError):  # Another process is removing them.
        versions = sorted(parent.glob("kernels-*"), key=os.path.getmtime, reverse=True)
        for old in versions[_VERSIONS_KEPT - 1 :]:
            shutil.rmtree(old, ignore_errors=True)
