"""Count this machine's cores and GPUs without importing torch, CuPy or Dask."""

import ctypes
import os
from importlib.util import find_spec


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_gpus() -> int:
    """Return the number of visible GPUs. Asking the driver makes no CUDA context."""
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return 0
    count = ctypes.c_int(0)
    failed = driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def is_installed(module: str) -> bool:
    """Tell whether a top-level module can be found."""
    return find_spec(module) is not None


def has_usable_gpu() -> bool:
    """Tell whether this process sees a GPU and has CuPy for it."""
    return count_gpus() > 0 and is_installed("cupy")
