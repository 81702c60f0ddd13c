"""Sampled couplings on the CPU; ``kernels/couplings.py`` has the method."""

import numpy as np

from anqs_dist.kernels.compile.jit import compile_inner_kernel, compile_vector_kernel
from anqs_dist.kernels.couplings import UNIT, Couplings, SampledOperator
from anqs_dist.kernels.cpu.packed import flip_bit, list_bits, mix_word
from anqs_dist.kernels.rows import GOLDEN


class CpuCouplingSampler:
    """A ``CouplingSampler``, which threads may share."""

    def __init__(self, operator: SampledOperator, n_qubits: int) -> None:
        self._operator = operator
        self._n_qubits = n_qubits
        self._room = 64

    def __call__(self, particles: np.ndarray, keys: np.ndarray) -> Couplings:
        while True:
            room = self._room * (len(keys) + 4)
            reached = np.empty((room, particles.shape[1]), np.uint64)
            out = Couplings(np.empty(room, np.int32), reached, np.empty(room), np.empty(room, np.int32))
            count = _draw_couplings(self._operator, self._n_qubits, particles, keys, out)
            if count <= room:
                return Couplings(*(column[:count] for column in out))
            self._room = 2 * count // len(keys)


@compile_vector_kernel
def _draw_couplings(
    operator: SampledOperator, n_qubits: int, particles: np.ndarray, keys: np.ndarray, out: Couplings
) -> int:
    """Write as many of the drawn couplings as fit in ``out``, and return the number of all.

    Particles go from the qubits i and j to a and b. ``below[q]`` counts the particles in the qubits under q,
    which gives the fermionic sign.
    """
    norb, count = n_qubits // 2, 0
    occupied, below = np.empty(n_qubits, np.int64), np.zeros(n_qubits + 1, np.int64)
    filled = np.empty((2, norb))
    for row in range(len(keys)):
        n_particles = list_bits(particles, row, occupied)
        filled[:] = 0
        for place in range(n_particles):
            filled[occupied[place] & 1, occupied[place] >> 1] = 1
        for qubit in range(n_qubits):
            below[qubit + 1] = below[qubit] + int(filled[qubit & 1, qubit >> 1])
        for second in range(n_particles):
            j = occupied[second]
            if len(operator.h1):
                point = _draw_offset(keys[row], n_qubits * j + j)
                for a in range(j & 1, n_qubits, 2):
                    if below[a + 1] > below[a]:
                        continue
                    element = operator.h1[j >> 1, a >> 1]
                    for k in range(len(operator.same_spin)):
                        element += operator.same_spin[j >> 1, a >> 1, k] * filled[j & 1, k]
                        element += operator.other_spin[j >> 1, a >> 1, k] * filled[~j & 1, k]
                    strength = abs(element) / operator.thresholds[j >> 1, a >> 1]
                    probability = int(np.ceil(UNIT * min(1.0, strength)))
                    point -= probability
                    if point < 0:
                        point += UNIT
                        weight = element * UNIT / probability * (1 - 2 * (second + below[a] + (j < a) & 1))
                        count = _emit(out, count, particles, row, weight, n_qubits * j + a, (j, a, 0, 0))
            for first in range(second if len(operator.starts) else 0):
                i = occupied[first]
                number = ((~(i ^ j) & 1) * norb + (i >> 1)) * norb + (j >> 1)
                start, stop = operator.starts[number], operator.starts[number + 1]
                lowest = operator.edges[start] + _draw_offset(keys[row], n_qubits * i + j)
                for point in range(lowest, operator.edges[stop], UNIT):
                    start = _find_interval(operator.edges, start, stop, point)
                    a = 2 * np.int64(operator.targets[start] >> 16) + (i & 1)
                    b = 2 * np.int64(operator.targets[start] & 0xFFFF) + (j & 1)
                    if below[a + 1] + below[b + 1] == below[a] + below[b]:
                        swaps = first + second + below[a] + below[b] + 1
                        swaps += (i < a) + (j < a) + (i < b) + (j < b) + (b < a)
                        weight = operator.weights[start] * (1 - 2 * (swaps & 1))
                        count = _emit(out, count, particles, row, weight, n_qubits * i + a, (i, a, j, b))
    return count


@compile_inner_kernel
def _draw_offset(key: np.uint64, stream: int) -> int:
    """Return the random start, below ``UNIT``, of the systematic sample for one particle or pair."""
    return int(np.int64(mix_word(key + np.uint64(stream + 1) * GOLDEN) >> np.uint64(32)))


@compile_inner_kernel
def _find_interval(edges: np.ndarray, start: int, stop: int, point: int) -> int:
    """Return the last place before ``stop`` whose edge is not above the point, without a branch to guess."""
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half * (edges[np.uint64(start + half)] <= point)
        length -= half
    return start


@compile_inner_kernel
def _emit(
    out: Couplings,
    count: int,
    particles: np.ndarray,
    row: int,
    weight: float,
    hop: int,
    flips: tuple[int, int, int, int],
) -> int:
    """Write a coupling if there is room, and count it. A single excitation flips qubit 0 twice."""
    if count < len(out.sources):
        out.sources[count], out.weights[count], out.hops[count] = row, weight, hop
        for word in range(particles.shape[1]):
            out.reached[count, word] = particles[row, word]
        for qubit in flips:
            flip_bit(out.reached, count, qubit)
    return count + 1
