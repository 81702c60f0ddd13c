"""How much work array code takes on at a time."""

from types import ModuleType

import numpy as np

# NumPy is fastest when its temporaries stay in the cache; a GPU needs enough work to fill it.
HOST_CHUNK = 1 << 17
SMALLEST_GPU_CHUNK = 1 << 16
LARGEST_GPU_CHUNK = 1 << 25
# The temporaries of one item take up to about 200 bytes; the rest is left to torch and to stored pairs.
BYTES_PER_ITEM = 1024


def measure_gpu_room(cupy: ModuleType) -> int:
    """Return the bytes that can still be allocated: what the driver has free, and the pool's spare blocks."""
    import torch

    return cupy.cuda.runtime.memGetInfo()[0] + torch.cuda.memory_reserved() - torch.cuda.memory_allocated()


def choose_chunk(xp: ModuleType) -> int:
    """Return how many candidates, terms or pairs to handle at a time."""
    if xp is np:
        return HOST_CHUNK
    return max(SMALLEST_GPU_CHUNK, min(LARGEST_GPU_CHUNK, measure_gpu_room(xp) // BYTES_PER_ITEM))
