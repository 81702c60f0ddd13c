"""Compile the CUDA files of this package and launch their kernels."""

from functools import cache
from importlib.resources import files
from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.kernels.partition import CELL_BITS, FAMILY_SLOTS, SECOND_HASHES

BLOCK_THREADS = 256
HEADERS = ("common.cuh", "elements.cuh")
OPTIONS = ("--std=c++17",)


def read_source(name: str, words: int) -> str:
    """Return the whole source of ``name``.cu for determinants of this many words."""
    parts = (files(__package__).joinpath(file).read_text() for file in (*HEADERS, f"{name}.cu"))
    constants = {
        "WORDS": words,
        "CELL_BITS": CELL_BITS,
        "FAMILY_SLOTS": FAMILY_SLOTS,
        "SECOND_HASHES": SECOND_HASHES,
    }
    return "\n".join([*(f"#define {constant} {value}" for constant, value in constants.items()), *parts])


@cache
def _load_module(cupy: ModuleType, name: str, words: int) -> Any:
    return cupy.RawModule(code=read_source(name, words), options=OPTIONS)


class Kernels:
    """The kernels of one CUDA file. CuPy compiles it at the first launch, and caches the result on disk."""

    def __init__(self, cupy: ModuleType, name: str, *, words: int = 1) -> None:
        self._module = _load_module(cupy, name, words)

    def launch(self, kernel: str, n_threads: int, *arguments: Any) -> None:
        """Run a kernel whose first parameter is its number of threads.

        CuPy checks nothing here: scalars must be NumPy scalars of the parameter's type, and arrays
        C-contiguous.
        """
        if n_threads:
            grid = (-(-n_threads // BLOCK_THREADS),)
            self._module.get_function(kernel)(grid, (BLOCK_THREADS,), (np.int64(n_threads), *arguments))
