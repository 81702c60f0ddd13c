"""The hash keys of tasks, and who owns them: the CPU's side of ``kernels/partition.py``, which has the terms.

A string's key is the XOR of a random word for each of its orbitals (Zobrist hashing), so a residue's key
costs one more XOR. Its upper half picks the family of slots.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from anqs_dist.bits import unpack_bits
from anqs_dist.kernels.cpu.packed import list_bits
from anqs_dist.kernels.jit import compile_kernel, count_bits
from anqs_dist.kernels.partition import CELL_BITS, FAMILY_SLOTS, SECOND_HASHES
from anqs_dist.kernels.rows import GOLDEN, SPIN_UP

SPIN_DOWN_KEY = GOLDEN
"""Tells a spin-down string from the same spin-up one."""


class Ownership(NamedTuple):
    """One part's claim on some tasks.

    Attributes:
        tasks: The numbers of the tasks of which it owns any bucket, in rising order.
        patterns: For each of those, its row in ``owned``. Row 0 is for whole tasks.
        owned: Whether it owns the buckets with each second hash, shape ``(patterns, SECOND_HASHES)``.
    """

    tasks: np.ndarray
    patterns: np.ndarray
    owned: np.ndarray


def draw_orbital_keys(reference: np.ndarray) -> np.ndarray:
    """Return a random word for each orbital, whose upper half is 0 if a reference's particles fill it."""
    is_filled = unpack_bits(reference, 64 * reference.shape[1])[0, ::2].astype(bool)
    keys = np.random.default_rng(0).integers(2**64, size=len(is_filled), dtype=np.uint64)
    return np.where(is_filled, keys & uint64(0xFFFFFFFF), keys)


@compile_kernel
def hash_again(key: uint64) -> uint64:
    """Return the second hash of a residue, from the key of the spin that its task leaves open."""
    return key % uint64(SECOND_HASHES)


@compile_kernel
def _find_slot(key: uint64, is_opposite: bool, n_slots: int) -> uint64:
    family = ((key >> uint64(32)) * GOLDEN >> uint64(32)) * uint64(n_slots // FAMILY_SLOTS) >> uint64(32)
    member = (key * GOLDEN >> uint64(48)) % uint64(FAMILY_SLOTS // 2)
    return family * uint64(FAMILY_SLOTS) + uint64(2) * member + uint64(is_opposite)


@compile_kernel
def list_slots(particles: np.ndarray, orbital_keys: np.ndarray, n_slots: int) -> np.ndarray:
    """Return the slots of each determinant's tasks, shape ``(most spin-up particles + 2, n)``.

    Args:
        particles: The determinants as packed particles, shape ``(n, words)``.
        orbital_keys: From `draw_orbital_keys`.
        n_slots: The number of slots in the partition.
    """
    n_up = 0
    for row in range(len(particles)):
        count = 0
        for column in range(particles.shape[1]):
            count += count_bits(particles[row, column] & SPIN_UP)
        n_up = max(n_up, count)
    slots = np.empty((n_up + 2, len(particles)), np.int32)
    qubits = np.empty(64 * particles.shape[1], np.int64)
    up_keys = np.zeros(len(qubits) + 1, np.uint64)
    for row in range(len(particles)):
        up, down, count = uint64(0), SPIN_DOWN_KEY, 0
        for place in range(list_bits(particles, row, qubits)):
            key, is_down = orbital_keys[qubits[place] >> 1], qubits[place] & 1
            down ^= key * uint64(is_down)
            up ^= key * uint64(1 - is_down)
            up_keys[count] = key
            count += 1 - is_down
        slots[0, row] = _find_slot(up, False, n_slots)
        slots[1, row] = _find_slot(down, False, n_slots)
        for place in range(n_up):
            slots[2 + place, row] = _find_slot(up ^ up_keys[place] * uint64(place < count), True, n_slots)
    return slots


@compile_kernel
def claim_tasks(
    keys: np.ndarray, sizes: np.ndarray, is_opposite: bool, starts: np.ndarray, part: int, parts: int
) -> Ownership:
    """Return the tasks and buckets that one part of a `Partition` owns.

    Args:
        keys: Each task's key, shape ``(tasks,)``.
        sizes: Its number of determinants. A task with fewer than two has no pairs, and is left out.
        is_opposite: Whether these are the tasks in which both spins move.
        starts: The partition's ``starts``.
        part: The number of this part.
        parts: The number of parts.
    """
    n_slots, n_patterns = len(starts) - 1, 1
    of_slot = np.empty(n_slots, np.int32)
    owned = np.ones(((starts[-1] >> CELL_BITS) + 2, SECOND_HASHES), np.bool_)
    for slot in range(n_slots):
        start, length = starts[slot], starts[slot + 1] - starts[slot]
        first, last = start >> CELL_BITS, (start + max(length - 1, 0)) >> CELL_BITS
        if (part - first) % parts > last - first:
            of_slot[slot] = -1
        elif first == last or parts == 1:
            of_slot[slot] = 0
        else:
            for second in range(SECOND_HASHES):
                cell = (start + length * second // SECOND_HASHES) >> CELL_BITS
                owned[n_patterns, second] = cell % parts == part
            of_slot[slot] = n_patterns
            n_patterns += 1
    tasks, patterns, count = np.empty(len(keys) + 1, np.int64), np.empty(len(keys) + 1, np.int32), 0
    for task in range(len(keys)):
        tasks[count] = task
        patterns[count] = of_slot[_find_slot(keys[task], is_opposite, n_slots)]
        count += (patterns[count] >= 0) & (sizes[task] > 1)
    return Ownership(tasks[:count], patterns[:count], owned)
