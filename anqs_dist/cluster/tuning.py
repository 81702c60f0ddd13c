"""Process-wide settings that the speed of an iteration depends on."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_freed_memory() -> None:
    """Have glibc reuse the arrays of one iteration for the next, instead of faulting in fresh pages."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 512 << 20)
        mallopt(_M_ARENA_MAX, 1)


@contextmanager
def flush_denormals() -> Iterator[None]:
    """Have the calling thread take denormal numbers, which are slow, as zero."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@contextmanager
def tune_torch() -> Iterator[None]:
    """Run torch on the calling thread alone, with no autograd and no denormal numbers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with flush_denormals(), torch.inference_mode():
            yield
    finally:
        torch.set_num_threads(threads)
