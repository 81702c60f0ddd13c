"""The backflow network on the CPU, in Numba kernels. ``portable.py`` is its readable twin."""

import math
from typing import NamedTuple

import numpy as np

from anqs_dist.ansatz.backflow.architecture import CHANNELS, BackflowArchitecture
from anqs_dist.ansatz.backflow.derivatives import compute_gradient, compute_ratios
from anqs_dist.ansatz.metropolis import Moves, Walk
from anqs_dist.kernels.compile.jit import (
    compile_inner_kernel,
    compile_kernel,
    find_lowest_bit,
    flush_denormals,
)
from anqs_dist.kernels.compile.lanes import LANES, fill, load, store, take_larger
from anqs_dist.kernels.couplings import FrozenRatios, pad_orbitals
from anqs_dist.kernels.cpu.matrices import multiply_by_determinants, multiply_rows
from anqs_dist.kernels.cpu.packed import flip_bit, mix_word
from anqs_dist.kernels.rows import GOLDEN

# Configurations that pass through the layers together. More would push their matrices out of the cache.
BLOCK = 64
UNITS = 4 * LANES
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
    """Return psi in float64, shape ``(n,)``, from the occupied rows of Phi alone.

    Args:
        weights: The network.
        n_particles: The number of bits set in every configuration. It is not checked.
        particles: Packed configurations, shape ``(n, words)``.
    """
    real, width = weights.first.dtype, weights.first.shape[1]
    columns = LANES * weights.orbitals.shape[1]
    occupied = np.zeros((BLOCK, n_particles), np.uint32)
    inner, hidden = np.zeros((BLOCK, width), real), np.zeros((BLOCK, width), real)
    rows = np.zeros((BLOCK * n_particles + 1, columns), real)
    channels = np.zeros((len(rows), LANES * weights.channels.shape[1]), real)
    work = np.zeros((n_particles, columns, LANES), real)
    lists = np.zeros((2, len(weights.jastrow), BLOCK + 8), np.uint32)
    counts, all_rows = np.zeros(len(weights.jastrow), np.int64), np.arange(BLOCK).astype(np.uint32)
    inputs = np.zeros(n_particles, np.int64)
    out = np.zeros(len(particles) + LANES)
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
        for first in range(0, len(block), LANES):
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
            a, b = load(table, bias), load(table, bias + LANES)
            c, d = load(table, bias + 2 * LANES), load(table, bias + 3 * LANES)
            for row in inputs:
                a += load(table, row + unit)
                b += load(table, row + unit + LANES)
                c += load(table, row + unit + 2 * LANES)
                d += load(table, row + unit + 3 * LANES)
            place = sample * width + unit
            _store_activated(out, place, a, zero)
            _store_activated(out, place + LANES, b, zero)
            _store_activated(out, place + 2 * LANES, c, zero)
            _store_activated(out, place + 3 * LANES, d, zero)


@compile_inner_kernel
def _add_activated(inner: np.ndarray, hidden: np.ndarray) -> None:
    """Replace ``hidden`` by ``inner + f(hidden)``."""
    for place in range(0, hidden.size, LANES):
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


@compile_kernel
def walk_chains(
    weights: Weights,
    n_particles: int,
    moves: Moves,
    chains: np.ndarray,
    keys: np.ndarray,
    steps: int,
    power: float,
) -> Walk:
    """Advance the chains as ``SampledWaveFunction.walk`` does, which explains the other arguments.

    Each pass evaluates one trial for every unfinished chain. A move that changes nothing, or breaks the
    symmetry, counts as a step but needs no amplitude: its chain goes straight on to its next move.

    Args:
        weights, n_particles: The network, as for ``evaluate_amplitudes``.
    """
    before = evaluate_amplitudes(weights, n_particles, chains)
    chains, amplitudes = chains.copy(), before.copy()
    tried, accepted = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    trials, owners, thresholds = np.empty_like(chains), np.empty(len(keys), np.int64), np.empty(len(keys))
    while True:
        count = 0
        for chain in range(len(keys)):
            while tried[chain] < steps:
                tried[chain] += 1
                noise = mix_word(keys[chain] + np.uint64(tried[chain]) * GOLDEN)
                if _propose(moves, noise, chains, chain, trials, count):
                    uniform = np.int64(mix_word(noise) >> np.uint64(11)) * 2.0**-53
                    owners[count], thresholds[count] = chain, uniform ** (1 / power) * abs(amplitudes[chain])
                    count += 1
                    break
        if not count:
            return Walk(chains, amplitudes, before, accepted)
        for trial, amplitude in enumerate(evaluate_amplitudes(weights, n_particles, trials[:count])):
            if abs(amplitude) > thresholds[trial]:
                chain = owners[trial]
                amplitudes[chain] = amplitude
                accepted[chain] += 1
                for word in range(chains.shape[1]):
                    chains[chain, word] = trials[trial, word]


@compile_inner_kernel
def _propose(
    moves: Moves, noise: np.uint64, chains: np.ndarray, chain: int, trials: np.ndarray, trial: int
) -> bool:
    """Write a chain's next trial into ``trials[trial]``; tell whether it differs and keeps the irrep."""
    for word in range(chains.shape[1]):
        trials[trial, word] = chains[chain, word]
    move, change, is_new = noise % np.uint64(len(moves.swaps)), 0, False
    for swap in (0, 2):
        i, a = np.int64(moves.swaps[move, swap]), np.int64(moves.swaps[move, swap + 1])
        if _read_bit(chains, chain, i) != _read_bit(chains, chain, a):
            flip_bit(trials, trial, i)
            flip_bit(trials, trial, a)
            change ^= moves.labels[i] ^ moves.labels[a]
            is_new = True
    return is_new and not change


@compile_inner_kernel
def _read_bit(words: np.ndarray, row: int, position: int) -> np.uint64:
    return words[row, position >> 6] >> np.uint64(position & 63) & np.uint64(1)


class FusedBackflow:
    """A ``SampledWaveFunction``, which threads may share."""

    def __init__(self, architecture: BackflowArchitecture) -> None:
        self._architecture = architecture
        n_qubits = 2 * architecture.norb
        width = -(-architecture.width // UNITS) * UNITS
        shapes = (
            (2 * n_qubits + 1, width),
            (width // LANES, width + 1, LANES),
            (n_qubits, -(-CHANNELS // LANES), width + 1, LANES),
            (n_qubits, -(-architecture.n_particles // LANES), CHANNELS + 1, LANES),
            (n_qubits, n_qubits),
        )
        self.weights = Weights(*(np.zeros(shape, architecture.dtype) for shape in shapes))

    def load(self, parameters: np.ndarray) -> None:
        """Take new parameters, and rewrite the first layer and J from s = 2x - 1 to the occupations x.

        An orbital's s_up s_down is 1 - 2 (its unpaired particles). So the first layer's input is that of the
        vacuum plus one row for each particle, which depends only on whether the particle is paired. Likewise

            s^T J s / 4 = x^T J x - sum_i x_i sum_j (J_ij + J_ji) / 2 + sum_ij J_ij / 4.
        """
        self._layers = self._architecture.split(parameters)
        weights = self.weights
        first, second, jastrow, channels, orbitals = self._layers
        up, down, both = first[: len(jastrow) : 2], first[1 : len(jastrow) : 2], first[len(jastrow) : -1]
        table = weights.first[:, : first.shape[1]]
        table[:-1] = 2 * np.stack([up - both, up, down - both, down], axis=1).reshape(len(table) - 1, -1)
        table[-1] = first[-1] + (both - up - down).sum(axis=0)
        # As x_i^2 = x_i, the linear terms join the diagonal. So does 1/N of the constant, as sum_i x_i = N.
        weights.jastrow[...] = jastrow + jastrow.T
        constant = jastrow.sum() / (4 * self._architecture.n_particles)
        np.fill_diagonal(weights.jastrow, np.diag(jastrow) - weights.jastrow.sum(axis=1) / 2 + constant)
        pairs = np.ones((len(jastrow), 2, pad_orbitals(len(jastrow) // 2)), np.float32)
        exponents = weights.jastrow - np.diag(np.diag(weights.jastrow))
        pairs[:, :, : len(jastrow) // 2] = np.exp(exponents).reshape(len(jastrow), -1, 2).swapaxes(1, 2)
        self._pairs = pairs
        _cut_into_strips(second[None], weights.second[None])
        _cut_into_strips(channels, weights.channels)
        _cut_into_strips(orbitals, weights.orbitals)

    def evaluate(self, determinants: np.ndarray) -> np.ndarray:
        with flush_denormals():
            return evaluate_amplitudes(self.weights, self._architecture.n_particles, determinants)

    def walk(self, moves: Moves, chains: np.ndarray, keys: np.ndarray, *, steps: int, power: float) -> Walk:
        with flush_denormals():
            return walk_chains(
                self.weights, self._architecture.n_particles, moves, chains, keys, steps, power
            )

    def freeze(self, particles: np.ndarray) -> FrozenRatios:
        singles = np.zeros(
            (len(particles), self._architecture.n_particles, *self._pairs.shape[1:]), np.float32
        )
        with flush_denormals():
            compute_ratios(self._layers, self.weights.jastrow, particles, self._pairs, singles)
        return FrozenRatios(singles, self._pairs)

    def compute_gradient(self, sample: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        gradient = np.zeros(sum(layer.size for layer in self._layers), self._architecture.dtype)
        with flush_denormals():
            compute_gradient(self._layers, sample, coefficients, self._architecture.split(gradient))
        return gradient


@compile_kernel
def _cut_into_strips(matrices: np.ndarray, strips: np.ndarray) -> None:
    """Copy matrices into the layout of ``multiply_rows``. Any rows of padding come before the bias."""
    for matrix in range(len(matrices)):
        for row in range(matrices.shape[1]):
            place = row if row + 1 < matrices.shape[1] else strips.shape[2] - 1
            for column in range(matrices.shape[2]):
                strips[matrix, column // LANES, place, column % LANES] = matrices[matrix, row, column]
