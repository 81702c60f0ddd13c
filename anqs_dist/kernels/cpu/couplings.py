"""Sampled couplings on the CPU; ``kernels/couplings.py`` has the method, and the names of all arrays."""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.compile.jit import (
    compile_inner_kernel,
    count_bits,
    find_lowest_bit,
    flush_denormals,
    inline_kernel,
)
from anqs_dist.kernels.compile.lanes import (
    LANES,
    add_lanes,
    fill,
    flip_bits,
    load,
    mark_less,
    pick,
    spread,
    store,
    take_modulus,
)
from anqs_dist.kernels.couplings import (
    MANTISSA,
    N_LEVELS,
    STRIP,
    Couplings,
    Draw,
    FrozenRatios,
    SampledOperator,
)
from anqs_dist.kernels.cpu.packed import ONE, flip_bit, list_bits, mix_word
from anqs_dist.kernels.rows import GOLDEN

# For each turn, and each level l: the packed orbitals a that equal the turn modulo 4^l.
_TURNS = np.array(
    [
        [sum(1 << a for a in range(turn % 4**level, 64, 4**level)) for level in range(N_LEVELS)]
        for turn in range(64)
    ],
    np.uint64,
)


class _Scratch(NamedTuple):
    """What the kernels know of the determinant at hand.

    Attributes:
        occupied: Its particles' qubits.
        free: For each spin, its free orbitals, packed.
        importances: For each spin, those of the free orbitals, and else 0; shape ``(2, M)``.
        factors: For the pair at hand, the three factors of each a, shape ``(3, M)``.
        inverses: 1 / E.
    """

    occupied: np.ndarray
    free: np.ndarray
    importances: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray


class CpuCouplingSampler:
    """A ``CouplingSampler``, which threads may share."""

    def __init__(self, operator: SampledOperator) -> None:
        self._operator = operator._replace(doubles=align(operator.doubles))
        self._room = 256

    def __call__(self, particles: np.ndarray, frozen: FrozenRatios, draw: Draw) -> Couplings:
        (n, n_particles, _, width), operator = frozen.singles.shape, self._operator
        scratch = _Scratch(
            np.zeros(n_particles, np.int64),
            np.zeros((2, operator.levels.shape[3]), np.uint64),
            align(np.zeros((2, width), np.float32)),
            align(np.zeros((3, width), np.float32)),
            align(1 / frozen.pairs),
        )
        frozen = frozen._replace(pairs=align(frozen.pairs))
        while True:
            room = self._room * n + 2 * width**2
            out = Couplings(
                np.zeros((n, 2)),
                np.empty(room, np.int32),
                np.empty((room, 4), np.int16),
                np.empty((room, particles.shape[1]), np.uint64),
                *np.empty((4, room), np.float32),
            )
            with flush_denormals():
                count = _draw_couplings(operator, particles, frozen, draw, scratch, out)
            if count >= 0:
                return Couplings(out.sums, *(column[:count] for column in out[1:]))
            self._room *= 2


def align(array: np.ndarray) -> np.ndarray:
    """Return a copy that starts on a cache line, so that no vector straddles two."""
    memory = np.empty(array.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    aligned = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    aligned[...] = array
    return aligned


@compile_inner_kernel
def _draw_couplings(
    operator: SampledOperator,
    particles: np.ndarray,
    frozen: FrozenRatios,
    draw: Draw,
    scratch: _Scratch,
    out: Couplings,
) -> int:
    """Fill ``out`` and return the number of couplings, or -1 if they might not fit."""
    (norb, width), count = operator.h1.shape, 0
    for row in range(len(particles)):
        first_count, n_particles = count, list_bits(particles, row, scratch.occupied)
        for spin in range(2):
            for word in range(scratch.free.shape[1]):
                scratch.free[spin, word] = ~np.uint64(0)
            for a in range(width):
                scratch.importances[spin, a] = operator.importances[a]
        for qubit in scratch.occupied:
            flip_bit(scratch.free, qubit & 1, qubit >> 1)
            scratch.importances[qubit & 1, qubit >> 1] = 0
        for second in range(n_particles):
            for first in range(second + 1):
                if count + width**2 > len(out.sources):
                    return -1
                stream = 2 * norb * scratch.occupied[first] + scratch.occupied[second] + 1
                noise = np.int64(mix_word(draw.keys[row] + np.uint64(stream) * GOLDEN))
                if first == second:
                    count = _draw_singles(operator, frozen, draw, scratch, row, first, noise, out, count)
                else:
                    count = _draw_doubles(
                        operator, frozen, draw, scratch, row, first, second, noise, out, count
                    )
        _reach(particles, row, out, first_count, count)
    return count


@inline_kernel
def _draw_singles(
    operator: SampledOperator,
    frozen: FrozenRatios,
    draw: Draw,
    scratch: _Scratch,
    row: int,
    place: int,
    noise: int,
    out: Couplings,
    count: int,
) -> int:
    (norb, width), i, like = operator.h1.shape, scratch.occupied[place], operator.h1
    p, spin = i >> 1, i & 1
    total, one, scale = fill(like, 0), fill(like, 1), fill(like, draw.scales[row])
    floor = fill(like, draw.floor / operator.importances[p])
    for column in range(0, norb, LANES):
        elements = load(operator.h1, p * width + column)
        for k in scratch.occupied:
            elements += load(
                operator.fields, (((~(i ^ k) & 1) * norb + p) * norb + (k >> 1)) * width + column
            )
        guesses = load(frozen.singles, ((row * len(scratch.occupied) + place) * 2 + spin) * width + column)
        total += elements * guesses
        sizes = take_modulus(guesses) + floor * load(scratch.importances, spin * width + column)
        limits = one + scale * (take_modulus(elements) + fill(like, draw.hop_weight)) * sizes
        kept = mark_less(flip_bits(load(operator.uniforms, p * width + column), noise & MANTISSA), limits)
        while kept:
            lane = find_lowest_bit(kept)
            kept &= kept - 1
            move = (i, 2 * (column + lane) + spin, 0, 0)
            count = _emit(out, count, move, pick(elements, lane), pick(guesses, lane), pick(limits, lane))
    out.sums[row, 0] += add_lanes(total)
    return count


@inline_kernel
def _draw_doubles(
    operator: SampledOperator,
    frozen: FrozenRatios,
    draw: Draw,
    scratch: _Scratch,
    row: int,
    first: int,
    second: int,
    noise: int,
    out: Couplings,
    count: int,
) -> int:
    """Each lane takes one b. The factors of a include 1 / epsilon, to save a multiplication."""
    (norb, width), like, singles, factors = operator.h1.shape, operator.h1, frozen.singles, scratch.factors
    i, j = scratch.occupied[first], scratch.occupied[second]
    p, q, spin_a, spin_b, scale = i >> 1, j >> 1, i & 1, j & 1, draw.scales[row]
    from_i, from_j = (
        (row * singles.shape[1] + first) * 2 * width,
        (row * singles.shape[1] + second) * 2 * width,
    )
    pair = fill(like, scale * frozen.pairs[i, spin_b, q])
    floor = fill(like, scale * draw.floor / (operator.importances[p] * operator.importances[q]))
    for column in range(0, norb, LANES):
        a = spin_a * width + column
        store(factors, column, pair * load(singles, from_i + a) * load(scratch.inverses, 2 * j * width + a))
        store(
            factors,
            width + column,
            pair * load(singles, from_j + a) * load(scratch.inverses, 2 * i * width + a),
        )
        store(factors, 2 * width + column, floor * load(scratch.importances, a))

    total, one, unscale = fill(like, 0), fill(like, 1), np.float32(1 / scale)
    is_same, number, turn = int(spin_a == spin_b), q * (q + 1) // 2 + p, noise >> 32 & 63
    for column in range(0, norb, LANES):
        b, strip = spin_b * width + column, column // STRIP
        of_i = load(singles, from_i + b) * load(scratch.inverses, 2 * j * width + b)
        of_j = load(singles, from_j + b) * load(scratch.inverses, 2 * i * width + b)
        importances = load(scratch.importances, b)
        start = (
            (is_same * operator.doubles.shape[1] + number) * width + strip * STRIP
        ) * norb + column % STRIP
        for word in range(scratch.free.shape[1]):
            left = np.uint64(0)
            for level in range(N_LEVELS):
                left |= operator.levels[is_same, number, strip, word, level] & _TURNS[turn, level]
            left &= scratch.free[spin_a, word]
            while left:
                a = 64 * word + find_lowest_bit(left)
                left &= left - ONE
                elements = load(operator.doubles, start + a * STRIP)
                minors = spread(factors, a) * of_j - spread(factors, width + a) * of_i
                guesses = load(frozen.pairs, (2 * a + spin_a) * 2 * width + b) * minors
                total += elements * guesses
                sizes = take_modulus(guesses) + spread(factors, 2 * width + a) * importances
                limits = one + take_modulus(elements) * sizes
                kept = mark_less(
                    flip_bits(load(operator.uniforms, a * width + column), noise & MANTISSA), limits
                )
                while kept:
                    lane = find_lowest_bit(kept)
                    kept &= kept - 1
                    move = (i, 2 * a + spin_a, j, 2 * (column + lane) + spin_b)
                    guess = unscale * pick(guesses, lane)
                    count = _emit(out, count, move, pick(elements, lane), guess, pick(limits, lane))
    out.sums[row, 0] += add_lanes(total) / scale

    if not is_same and scratch.importances[spin_a, q] and scratch.importances[spin_b, p]:
        direct = factors[0, q] * singles[row, second, spin_b, p] * scratch.inverses[i, spin_b, p]
        crossed = factors[1, q] * singles[row, first, spin_b, p] * scratch.inverses[j, spin_b, p]
        guess, element = (
            unscale * frozen.pairs[j ^ 1, spin_b, p] * (direct - crossed),
            operator.exchanges[p, q],
        )
        out.sums[row, 0] += element * guess
        out.sums[row, 1] -= guess
        limit = np.float32(1 + scale * (abs(element) + draw.spin_weight) * (abs(guess) + draw.floor))
        if pick(flip_bits(spread(operator.uniforms, q * width + p), noise & MANTISSA), 0) < limit:
            count = _emit(out, count, (i, j ^ 1, j, i ^ 1), element, guess, limit)
    return count


@inline_kernel
def _emit(
    out: Couplings, count: int, move: tuple[int, int, int, int], element: float, guess: float, limit: float
) -> int:
    place = np.uint64(count)
    out.moves[place, 0], out.moves[place, 1], out.moves[place, 2], out.moves[place, 3] = move
    out.elements[place], out.guesses[place] = element, guess
    out.probabilities[place] = min(limit - np.float32(1), np.float32(1))
    return count + 1


@compile_inner_kernel
def _reach(particles: np.ndarray, row: int, out: Couplings, start: int, stop: int) -> None:
    """Apply the moves. Each operator passes the particles below its qubit; two on qubit 0 do nothing."""
    for place in range(np.uint64(start), np.uint64(stop)):
        out.sources[place], passed = row, 0
        for word in range(particles.shape[1]):
            bits = particles[row, word]
            for turn in range(4):
                shift = out.moves[place, turn] - 64 * word
                bit = ONE << np.uint64(shift & 63) if 0 <= shift < 64 else np.uint64(0)
                passed += count_bits(bits & (bit - ONE)) * (shift >= 0)
                bits ^= bit
            out.reached[place, word] = bits
        out.signs[place] = 1 - 2 * (passed & 1)
