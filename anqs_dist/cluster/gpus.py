"""Whether this process can compute on a GPU, and on which one."""

import logging
import re
import threading
from collections.abc import Callable
from importlib import import_module

from anqs_dist.cluster import hardware
from anqs_dist.errors import describe_gpu_fault

logger = logging.getLogger(__name__)

NO_GPU = "no GPU is visible: check nvidia-smi and CUDA_VISIBLE_DEVICES"
INSTALL_CUDA = "install anqs-dist[cuda12] or anqs-dist[cuda13], as your driver allows"

_thread = threading.local()


def find_gpu_problem() -> str | None:
    """Return what keeps this process from using its GPUs, with the cure; None if nothing does."""
    if not hardware.count_gpus():
        code = hardware.find_driver_error()
        return (
            f"the NVIDIA driver fails to start, with CUDA error {code}: check nvidia-smi" if code else NO_GPU
        )
    if not hardware.is_installed("cupy"):  # Known without the seconds that importing torch takes.
        return f"CuPy is not installed: {INSTALL_CUDA}"
    from anqs_dist.kernels.cuda.device import list_cuda_problems

    try:
        return "; and ".join(list_cuda_problems()) or _check_architectures()
    except Exception as error:
        if fault := describe_gpu_fault(error):
            return f"the GPU fails to start ({fault}): check nvidia-smi"
        raise


def choose_device(*, explain: bool = True) -> str:
    """Settle ``auto`` for this machine. With ``explain``, warn if a GPU is there but cannot be used."""
    problem = find_gpu_problem()
    if explain and problem not in (None, NO_GPU):
        logger.warning("Running on the CPU, since %s.", problem)
    return "cpu" if problem else "cuda"


def use_gpu(number: int) -> None:
    """Have torch and CuPy compute on a GPU, by its number in this process. It holds for this thread only."""
    import_module("torch").cuda.set_device(number)
    import_module("cupy").cuda.Device(number).use()
    _thread.gpu = number


def inherit_gpu() -> Callable[[], None]:
    """Return a function that gives a new thread the GPU of this one, if ``use_gpu`` has chosen any."""
    number = getattr(_thread, "gpu", None)
    return lambda: None if number is None else use_gpu(number)


def _check_architectures() -> str | None:
    """Compare each GPU's compute capability with torch's binaries, and with what NVRTC compiles for."""
    cuda = import_module("torch").cuda
    try:
        oldest = min(import_module("cupy").cuda.nvrtc.getSupportedArchs())
    except (ImportError, OSError, RuntimeError) as error:
        return f"CuPy finds no NVRTC to compile the kernels ({str(error).splitlines()[0]}): {INSTALL_CUDA}"
    built = [
        (kind, int(own)) for kind, own in re.findall(r"(sm|compute)_(\d+)", " ".join(cuda.get_arch_list()))
    ]
    for number in range(cuda.device_count()):
        major, minor = cuda.get_device_capability(number)
        wanted = 10 * major + minor
        # A binary (sm) runs on later GPUs of its own generation, and PTX (compute) on all later ones.
        fits = [own <= wanted and (kind == "compute" or own // 10 == major) for kind, own in built]
        if wanted < oldest or (built and not any(fits)):
            return (
                f"GPU {number} is of architecture sm_{wanted}, which this build of "
                f"{'CuPy' if wanted < oldest else 'torch'} does not support: install one that does (a V100 "
                "needs CUDA 12), or leave that GPU out of CUDA_VISIBLE_DEVICES"
            )
    return None
