"""The backflow amplitudes of ``architecture.py`` in one CPU kernel, from Phi's occupied rows alone."""

import math
from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.cpu.matrices import multiply_by_determinants, multiply_rows
from anqs_dist.kernels.jit import VECTOR, compile_inner_kernel, compile_kernel, find_lowest_bit
from anqs_dist.kernels.lanes import fill, load, store, take_larger

# Configurations that pass through the layers together. More would push their matrices out of the cache.
BLOCK = 64
UNITS = 4 * VECTOR
"""Hidden layers are padded to a multiple of this."""


class Weights(NamedTuple):
    """The parameters, rearranged by ``FusedBackflow.load`` so that sums run over the particles alone.

    Attributes:
        first: What a particle in spin orbital q adds to the first layer's input: row 2q if it is alone in its
            orbital, row 2q + 1 if it is paired. The last row is the bias.
        second, channels, orbitals: Those of ``Layers``, in the strips that ``multiply_rows`` takes.
        jastrow: The Jastrow exponent is the sum of ``jastrow[i, j]`` over the occupied i >= j.
    """

    first: np.ndarray
    second: np.ndarray
    channels: np.ndarray
    orbitals: np.ndarray
    jastrow: np.ndarray


@compile_kernel
def evaluate_amplitudes(weights: Weights, n_particles: int, particles: np.ndarray) -> np.ndarray:
    """Return psi in float64, shape ``(n,)``.

    Args:
        weights: The network.
        n_particles: The number of bits set in every configuration. It is not checked.
        particles: Packed configurations, shape ``(n, words)``.
    """
    real, width = weights.first.dtype, weights.first.shape[1]
    columns = VECTOR * weights.orbitals.shape[1]
    occupied = np.zeros((BLOCK, n_particles), np.uint32)
    inner, hidden = np.zeros((BLOCK, width), real), np.zeros((BLOCK, width), real)
    rows = np.zeros((BLOCK * n_particles + 1, columns), real)
    channels = np.zeros((len(rows), VECTOR * weights.channels.shape[1]), real)
    work = np.zeros((n_particles, columns, VECTOR), real)
    lists = np.zeros((2, len(weights.jastrow), BLOCK + 8), np.uint32)
    counts, all_rows = np.zeros(len(weights.jastrow), np.int64), np.arange(BLOCK).astype(np.uint32)
    inputs = np.zeros(n_particles, np.int64)
    out = np.zeros(len(particles) + VECTOR)
    for start in range(0, len(particles), BLOCK):
        block, values = particles[start : start + BLOCK], out[start:]
        _apply_first_layer(weights.first, block, occupied, inputs, inner)
        _apply_jastrow(weights.jastrow, occupied[: len(block)], values)
        multiply_rows(inner, all_rows, weights.second, hidden, all_rows, len(block))
        _add_activated(inner, hidden[: len(block)])
        _list_by_qubit(occupied[: len(block)], lists[0], lists[1], counts, len(rows) - 1)
        for qubit, count in enumerate(counts):
            samples, places = lists[0, qubit], lists[1, qubit]
            multiply_rows(hidden, samples, weights.channels[qubit], channels, places, count)
            multiply_rows(channels, places, weights.orbitals[qubit], rows, places, count)
        for first in range(0, len(block), VECTOR):
            multiply_by_determinants(rows, first, work, values)
    return out[: len(particles)]


@compile_inner_kernel
def _store_activated(array: np.ndarray, place: int, values: object, offset: object) -> None:
    """Store f(values) + offset, for the activation f of ``architecture.py``."""
    positive, one = take_larger(values, fill(array, 0)), fill(array, 1)
    base = take_larger(one + (values - positive) * fill(array, 0.25), fill(array, 0))
    base = base * base
    store(array, place, base * base + (positive - one) + offset)


@compile_inner_kernel
def _apply_first_layer(
    table: np.ndarray, block: np.ndarray, occupied: np.ndarray, inputs: np.ndarray, out: np.ndarray
) -> None:
    """Write h1 into ``out``, and each configuration's occupied spin orbitals into ``occupied``."""
    width, zero = table.shape[1], fill(table, 0)
    for sample in range(len(block)):
        count = 0
        for word in range(block.shape[1]):
            bits = left = block[sample, word]
            while left:
                bit = find_lowest_bit(left)
                left &= left - np.uint64(1)
                partner = np.int64(bits >> np.uint64(bit ^ 1) & np.uint64(1))
                occupied[sample, np.uint64(count)] = 64 * word + bit
                inputs[np.uint64(count)] = (2 * (64 * word + bit) + partner) * width
                count += 1
        for unit in range(0, width, UNITS):
            bias = (len(table) - 1) * width + unit
            a, b = load(table, bias), load(table, bias + VECTOR)
            c, d = load(table, bias + 2 * VECTOR), load(table, bias + 3 * VECTOR)
            for row in inputs:
                a += load(table, row + unit)
                b += load(table, row + unit + VECTOR)
                c += load(table, row + unit + 2 * VECTOR)
                d += load(table, row + unit + 3 * VECTOR)
            place = sample * width + unit
            _store_activated(out, place, a, zero)
            _store_activated(out, place + VECTOR, b, zero)
            _store_activated(out, place + 2 * VECTOR, c, zero)
            _store_activated(out, place + 3 * VECTOR, d, zero)


@compile_inner_kernel
def _add_activated(inner: np.ndarray, hidden: np.ndarray) -> None:
    """Replace ``hidden`` by ``inner + f(hidden)``."""
    for place in range(0, hidden.size, VECTOR):
        _store_activated(hidden, place, load(hidden, place), load(inner, place))


@compile_inner_kernel
def _apply_jastrow(jastrow: np.ndarray, occupied: np.ndarray, out: np.ndarray) -> None:
    for sample in range(len(occupied)):
        exponent = 0.0
        for later in range(occupied.shape[1]):
            qubit, total = occupied[sample, later], jastrow.dtype.type(0)
            for earlier in range(later + 1):
                total += jastrow[qubit, occupied[sample, earlier]]
            exponent += total
        out[sample] = math.exp(exponent)


@compile_inner_kernel
def _list_by_qubit(
    occupied: np.ndarray, samples: np.ndarray, rows: np.ndarray, counts: np.ndarray, spare_row: int
) -> None:
    """For each qubit, list the samples that occupy it, and its row in their stacked Slater matrices.

    ``multiply_rows`` takes eight rows at a time, so each list is padded with ``spare_row``.
    """
    for qubit in range(len(counts)):
        counts[qubit] = 0
    for sample in range(len(occupied)):
        for slot in range(occupied.shape[1]):
            qubit = occupied[sample, slot]
            place = np.uint64(counts[qubit])
            samples[qubit, place] = sample
            rows[qubit, place] = sample * occupied.shape[1] + slot
            counts[qubit] += 1
    for qubit in range(len(counts)):
        for extra in range(counts[qubit], counts[qubit] + 8):
            rows[qubit, np.uint64(extra)] = spare_row
