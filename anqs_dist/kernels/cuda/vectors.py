"""Passes over a batch's vectors on a GPU, one launch each. ``kernels/vectors.py`` describes the functions."""

from types import ModuleType
from typing import Any

import numpy as np

from anqs_dist.kernels.cuda.launch import Kernels
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.vectors import LEAST_DENOMINATOR, MAX_LOG_ERROR, TINY

# Each thread ends in atomic additions to the same few sums, so it takes many elements.
_LEAST_ELEMENTS = 16
_MOST_THREADS = 2**15


def sum_moments(vector: Array, product: Array, spin_diagonal: Array, xp: ModuleType) -> Array:
    sums = xp.zeros(6, product.dtype)
    vector = xp.ascontiguousarray(vector, product.dtype)
    _launch(xp, "sum_moments", product, *map(_view_doubles, (vector, product, spin_diagonal, sums)))
    return sums


def find_direction(
    weights: np.ndarray, value: float, basis: Array, images: Array, diagonal: Array, xp: ModuleType
) -> Array:
    count = len(weights)
    sums = xp.asarray(np.append(weights, np.zeros(count + 2, basis.dtype)))
    arrays = map(_view_doubles, (images, diagonal, basis, sums))
    _launch(xp, "find_direction", basis[0], count, value, LEAST_DENOMINATOR, *arrays)
    return sums[count:]


def compare_amplitudes(
    amplitudes: Array, teacher: Array, overlap: Array, xp: ModuleType
) -> tuple[Array, Array, Array]:
    out = (xp.empty_like(amplitudes), xp.empty(len(amplitudes), np.float64), xp.zeros(2, np.complex128))
    inputs = map(_view_doubles, (amplitudes, teacher, overlap))
    _launch(xp, "compare_amplitudes", teacher, *inputs, MAX_LOG_ERROR, TINY, *map(_view_doubles, out))
    return out


def _launch(xp: ModuleType, kernel: str, vector: Array, *arguments: Any) -> None:
    n_threads = min(_MOST_THREADS, -(-len(vector) // _LEAST_ELEMENTS))
    Kernels(xp, "vectors").launch(kernel, n_threads, len(vector), vector.itemsize // 8, *arguments)


def _view_doubles(array: Array) -> Array:
    return array.reshape(-1).view(np.float64)
