"""How torch runs beside the other kernels."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from anqs_dist.kernels.compile.jit import flush_denormals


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
