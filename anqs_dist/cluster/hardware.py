"""Count this machine's cores and GPUs without importing torch, CuPy or Dask, and without a CUDA context."""

import ctypes
import os
import uuid
from importlib.util import find_spec

# CUDA_ERROR_STUB_LIBRARY and CUDA_ERROR_NO_DEVICE, which a login node with the toolkit gives.
_NO_GPU_CODES = (34, 100)


def count_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count_gpus() -> int:
    """Return the number of visible GPUs."""
    driver, count = _load_driver(), ctypes.c_int(0)
    failed = driver is None or driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count))
    return 0 if failed else count.value


def list_gpus() -> list[str]:
    """Return the visible GPUs' UUIDs, by device number. Unlike the numbers, all processes agree on them."""
    driver, names = _load_driver(), []
    for number in range(count_gpus()):
        device, name = ctypes.c_int(), ctypes.create_string_buffer(16)
        # Only the second version tells the MIG instances of one card apart.
        if (
            driver is None
            or driver.cuDeviceGet(ctypes.byref(device), number)
            or driver.cuDeviceGetUuid_v2(name, device)
        ):
            break
        names.append(f"GPU-{uuid.UUID(bytes=name.raw)}")
    return names


def find_driver_error() -> int:
    """Return the code with which an installed driver fails to start, as after an update; else 0."""
    driver = _load_driver()
    code = 0 if driver is None else driver.cuInit(0)
    return 0 if code in _NO_GPU_CODES else code


def is_installed(module: str) -> bool:
    """Tell whether a top-level module can be found."""
    return find_spec(module) is not None


def _load_driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None
