"""Process-wide settings that the speed of an iteration depends on."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from anqs_dist.threads import flush_denormals

_M_TRIM_THRESHOLD, _M_TOP_PAD, _M_MMAP_THRESHOLD = -1, -2, -3


def keep_freed_memory() -> None:
    """Have glibc reuse the arrays of one iteration for the next, instead of faulting in fresh pages."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 512 << 20)
        mallopt(_M_TOP_PAD, 64 << 20)  # Or another thread's arena gives its heaps back.


@contextmanager
def tune_torch() -> Iterator[None]:
    """Run torch on the calling thread alone, with no denormal numbers."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with flush_denormals():
            yield
    finally:
        torch.set_num_threads(threads)
