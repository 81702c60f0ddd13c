"""Products and determinants of matrices too small, or too scattered, for BLAS and LAPACK to be quick."""

import numpy as np

from anqs_dist.kernels.compile.jit import compile_inner_kernel
from anqs_dist.kernels.compile.lanes import (
    LANES,
    copy_sign,
    fill,
    load,
    spread,
    store,
    take_larger,
    take_root,
    transpose,
)


@compile_inner_kernel
def multiply_rows(
    inputs: np.ndarray,
    sources: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
    targets: np.ndarray,
    count: int,
) -> None:
    """Set ``out[targets[k]] = inputs[sources[k]] @ weights + bias`` for k below ``count``.

    Eight rows share each load of the weights, so both lists must hold valid rows up to a multiple of eight.

    Args:
        inputs: Contiguous rows of at least ``depth`` numbers.
        sources: The rows of ``inputs`` to multiply.
        weights: In strips of ``LANES`` columns, shape ``(strips, depth + 1, LANES)``; the bias comes last.
        out: Contiguous rows of at least ``strips * LANES`` numbers.
        targets: The row of ``out`` for each product.
        count: The number of products.
    """
    depth, step, width = weights.shape[1] - 1, inputs.shape[1], out.shape[1]
    one = weights.shape[2] // LANES  # LLVM would unroll a loop whose step it knew, and run out of registers.
    for first in range(0, count, 8):
        a, b, c, d = sources[first], sources[first + 1], sources[first + 2], sources[first + 3]
        e, f, g, h = sources[first + 4], sources[first + 5], sources[first + 6], sources[first + 7]
        for strip in range(len(weights)):
            start = strip * (depth + 1) * LANES
            sum_a = sum_b = sum_c = sum_d = load(weights, start + depth * LANES)
            sum_e = sum_f = sum_g = sum_h = sum_a
            inner = 0
            while inner < depth:
                weight = load(weights, start + inner * LANES)
                sum_a += weight * spread(inputs, a * step + inner)
                sum_b += weight * spread(inputs, b * step + inner)
                sum_c += weight * spread(inputs, c * step + inner)
                sum_d += weight * spread(inputs, d * step + inner)
                sum_e += weight * spread(inputs, e * step + inner)
                sum_f += weight * spread(inputs, f * step + inner)
                sum_g += weight * spread(inputs, g * step + inner)
                sum_h += weight * spread(inputs, h * step + inner)
                inner += one
            column = strip * LANES
            store(out, targets[first] * width + column, sum_a)
            store(out, targets[first + 1] * width + column, sum_b)
            store(out, targets[first + 2] * width + column, sum_c)
            store(out, targets[first + 3] * width + column, sum_d)
            store(out, targets[first + 4] * width + column, sum_e)
            store(out, targets[first + 5] * width + column, sum_f)
            store(out, targets[first + 6] * width + column, sum_g)
            store(out, targets[first + 7] * width + column, sum_h)


@compile_inner_kernel
def multiply_by_determinants(rows: np.ndarray, first: int, work: np.ndarray, out: np.ndarray) -> None:
    """Multiply ``out[first + k]`` by the determinant of matrix ``first + k``, for k below ``LANES``.

    Each SIMD lane takes one matrix. n - 1 Householder reflections, of determinant -1 each, make it
    triangular, so that det = (-1)^(n - 1) prod_i R_ii. They need no pivoting, so all lanes do the same.

    Args:
        rows: The n rows of each matrix in turn, padded to a multiple of ``LANES`` columns.
        first: The number of the first matrix.
        work: Scratch, shape ``(n, padded columns, LANES)``.
        out: One number for each matrix.
    """
    size, width = len(work), rows.shape[1]
    line, zero, tiny = width * LANES, fill(work, 0), fill(work, 1e-30)
    for row in range(size):
        for column in range(0, width, LANES):
            start = (first * size + row) * width + column
            transpose(rows, start, size * width, work, row * line + column * LANES)
    for row in range(size - 1):
        start, stop = row * (line + LANES), row * line + size * LANES
        square = zero
        for place in range(start, stop, LANES):
            square += load(work, place) * load(work, place)
        norm = copy_sign(take_root(square), load(work, start))
        lead = load(work, start) + norm
        store(work, start, lead)
        scale = fill(work, 1) / take_larger(norm * lead, tiny)
        # Rows are taken in fours, which hides the latency of their sums. Those past the end fall on the last.
        last = (size - 1 - row) * line
        for a in range(line, last + 1, 4 * line):
            b, c, d = min(a + line, last), min(a + 2 * line, last), min(a + 3 * line, last)
            sum_a = sum_b = sum_c = sum_d = zero
            for place in range(start, stop, LANES):
                reflector = load(work, place)
                sum_a += reflector * load(work, place + a)
                sum_b += reflector * load(work, place + b)
                sum_c += reflector * load(work, place + c)
                sum_d += reflector * load(work, place + d)
            sum_a, sum_b, sum_c, sum_d = sum_a * scale, sum_b * scale, sum_c * scale, sum_d * scale
            for place in range(start + LANES, stop, LANES):
                reflector = load(work, place)
                new_a = load(work, place + a) - reflector * sum_a
                new_b = load(work, place + b) - reflector * sum_b
                new_c = load(work, place + c) - reflector * sum_c
                new_d = load(work, place + d) - reflector * sum_d
                store(work, place + a, new_a)
                store(work, place + b, new_b)
                store(work, place + c, new_c)
                store(work, place + d, new_d)
        store(work, start, norm)
    for row in range(size):
        for lane in range(LANES):
            out[np.uint64(first + lane)] *= work[row, row, lane]
