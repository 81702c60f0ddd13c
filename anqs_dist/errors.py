"""The errors that users are meant to see."""

import re
from importlib import import_module
from types import ModuleType

# torch and Thrust raise plain RuntimeErrors, which only their text marks as the GPU's.
_GPU_ERROR_TEXT = re.compile(
    r"CUDA (driver )?error|CUDA_ERROR_|cudaError[A-Z]|CU(BLAS|SOLVER|SPARSE|DNN)_STATUS_|ECC error"
    r"|NVML_|cusolver error"
)
# By name, so that neither torch, CuPy nor NVML need be imported.
_GPU_ERROR_TYPES = {
    *("GpuError", "AcceleratorError", "CudaError", "DeferredCudaCallError", "NVMLError"),
    *("CUDARuntimeError", "CUDADriverError", "CUBLASError", "CUSOLVERError"),
}


class InputError(ValueError):
    """Bad input or usage. The message names the cause; the command line exits with status 2."""


class RunError(RuntimeError):
    """A run that could not go on. The command line exits with status 1."""


class GpuError(RunError):
    """A GPU or its driver has failed, and no other is left. This process cannot use it again."""


class GpuMemoryError(RunError):
    """The only GPU has run out of memory."""


def describe_gpu_fault(error: BaseException | None) -> str | None:
    """Return one line on an error of CUDA, cuBLAS or NVML, or on one that it caused; None for any other."""
    if error is None:
        return None
    line = str(error).strip().partition("\n")[0]
    is_named = any(kind.__name__ in _GPU_ERROR_TYPES for kind in type(error).__mro__)
    is_worded = type(error) is RuntimeError and _GPU_ERROR_TEXT.search(line)
    return describe_gpu_fault(error.__cause__) or (
        f"{type(error).__name__}: {line}" if is_named or is_worded else None
    )


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether an allocation failed. torch has its own error for a GPU, and a bare one for the host."""
    return (
        isinstance(error, MemoryError)
        or type(error).__name__ == "OutOfMemoryError"
        or (isinstance(error, RuntimeError) and "can't allocate memory" in str(error))
    )


def import_optional(module: str, *, extra: str) -> ModuleType:
    """Import an optional package, or say which extra installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{module} is needed here but cannot be imported ({error}); install anqs-dist[{extra}]"
        ) from error
