"""Numba's cache of compiled kernels, made safe across upgrades.

Numba stamps a cached kernel with its own file alone, although its code holds that of every helper that it
calls, and the cache outlives ``pip install --upgrade``. So here each version of the whole package's source
has a directory of its own. A new stamp would not do: Numba writes its index before the code, and meanwhile
that index points to the old code.
"""

import hashlib
import shutil
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


@cache
def hash_source() -> str:
    """Return a digest of the names and contents of the package's Python files."""
    root = Path(__file__).parents[1]
    digest = hashlib.sha256()
    for path in sorted(root.rglob("*.py")):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()[:16]


class KernelCache(FunctionCache):
    """Loads only what was compiled from this very source, and does without a disk that is full.

    Raises:
        RuntimeError: If no cache directory is writable.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._directory = Path(self.cache_path, f"kernels-{hash_source()}")
        self._cache_file = IndexDataCacheFile(str(self._directory), self._impl.filename_base, hash_source())

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            self._directory.mkdir(parents=True, exist_ok=True)
            for stale in set(self._directory.parent.glob("kernels-*")) - {self._directory}:
                shutil.rmtree(stale, ignore_errors=True)
            super().save_overload(sig, data)
