"""CuPy's cache of compiled kernels, which ends a run when its directory is unwritable or full."""

import os
import sys
import tempfile
from functools import cache
from importlib.util import find_spec
from pathlib import Path

# CuPy writes one small file for each kernel. A disk that cannot take this much counts as full.
_PROBE_BYTES = 2**22


@cache
def check_cupy_cache() -> None:
    """Have CuPy keep its kernels in memory if it could not save them.

    Call this before importing CuPy, or Zarr, which imports it: CuPy makes its directory as it loads, and
    fails if it cannot.
    """
    if "cupy" not in sys.modules and find_spec("cupy") is None:
        return
    try:
        directory = Path(os.environ.get("CUPY_CACHE_DIR") or Path.home() / ".cupy/kernel_cache")
        directory.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=directory) as probe:
            probe.write(os.urandom(_PROBE_BYTES))  # Zeros would take no room on a disk that compresses.
    except (OSError, RuntimeError):  # The second is for a user who has no home.
        # The directory need only exist, since nothing is then read from it or written to it.
        os.environ.update(CUPY_CACHE_IN_MEMORY="1", CUPY_CACHE_DIR=os.sep)
