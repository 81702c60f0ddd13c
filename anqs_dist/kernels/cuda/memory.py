"""How much work a GPU takes on at a time."""

from types import ModuleType

SMALLEST_CHUNK = 1 << 16
LARGEST_CHUNK = 1 << 25
# The temporaries of one item take up to about 200 bytes; the rest is left to torch and to stored pairs.
BYTES_PER_ITEM = 1024


def measure_room(cupy: ModuleType) -> int:
    """Return the bytes that can still be allocated: what the driver has free, and the pool's spare blocks."""
    import torch  # A run on the CPU imports this module too, and need not load torch.

    return cupy.cuda.runtime.memGetInfo()[0] + torch.cuda.memory_reserved() - torch.cuda.memory_allocated()


def choose_chunk(cupy: ModuleType) -> int:
    """Return how many candidates, terms or pairs to handle at a time."""
    return max(SMALLEST_CHUNK, min(LARGEST_CHUNK, measure_room(cupy) // BYTES_PER_ITEM))
