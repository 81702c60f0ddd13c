"""Compile the CUDA files of this package and launch their kernels."""

from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.kernels.partition import CELL_BITS, FAMILY_SLOTS, SECOND_HASHES

BLOCK_THREADS = 256
HEADERS = ("common.cuh", "elements.cuh", "buckets.cuh")
OPTIONS = ("--std=c++17",)


def read_source(name: str, words: int = 1, dtype: str = "float64") -> str:
    """Return the source of ``name``.cu, for determinants of so many words and a network of this type."""
    parts = (files(__package__).joinpath(file).read_text() for file in (*HEADERS, f"{name}.cu"))
    constants = {
        "WORDS": words,
        "REAL": {"float32": "float", "float64": "double"}[dtype],
        "CELL_BITS": CELL_BITS,
        "FAMILY_SLOTS": FAMILY_SLOTS,
        "SECOND_HASHES": SECOND_HASHES,
    }
    return "\n".join([*(f"#define {constant} {value}" for constant, value in constants.items()), *parts])


@cache
def _load_module(cupy: ModuleType, name: str, words: int, dtype: str) -> Any:
    return cupy.RawModule(code=read_source(name, words, dtype), options=OPTIONS)


class Kernels:
    """The kernels of one CUDA file. CuPy compiles it at the first launch, and caches the result on disk."""

    def __init__(self, cupy: ModuleType, name: str, *, words: int = 1, dtype: str = "float64") -> None:
        self._module = _load_module(cupy, name, words, dtype)

    def launch(self, kernel: str, n_threads: int, *arguments: Any) -> None:
        """Run a kernel whose first parameter is its number of threads.

        CuPy checks nothing here. A Python int is an ``Index`` and a float a ``double``; other scalars must be
        NumPy's of the parameter's type, and arrays C-contiguous.
        """
        if n_threads:
            kinds: dict[type, Any] = {int: np.int64, float: np.float64}
            typed = (kinds[type(each)](each) if type(each) in kinds else each for each in arguments)
            grid = (-(-n_threads // BLOCK_THREADS),)
            self._module.get_function(kernel)(grid, (BLOCK_THREADS,), (np.int64(n_threads), *typed))


# How much work a GPU takes on at a time.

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
