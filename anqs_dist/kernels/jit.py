"""Numba compilation, and the bit instructions that Numba does not expose."""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic


def compile_kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first call, releasing the GIL, and cache on disk wherever that is possible.

    Kernels run on Python threads rather than with ``parallel=True``, whose runtime resets torch's thread
    count and does not survive a fork.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No directory is writable.
        return numba.njit(**options)(function)


def compile_vector_kernel(function: Callable[..., Any]) -> Any:
    """Compile as ``compile_kernel`` does, and let sums be reordered so that they vectorise."""
    return compile_kernel(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


@intrinsic
def count_bits(_typing: Any, word: Any) -> Any:
    """Return the number of set bits of a 64-bit word."""
    return numba.int64(word), lambda _context, builder, _signature, arguments: builder.ctpop(arguments[0])


@intrinsic
def find_lowest_bit(_typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a non-zero 64-bit word."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], context.get_constant(numba.boolean, True))

    return numba.int64(word), generate
