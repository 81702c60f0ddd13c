"""The search's inner loops: sort determinants into buckets by residue, and pair them within each bucket.

``index.py`` explains the terms. A task fixes the residue of one spin, so that its buckets differ in the
other's alone and fit in cache. Every coupled pair lies in exactly one bucket of one task, and nothing is ever
scanned in vain: the cost is linear in the determinants and in the pairs. Indices are unsigned, which spares
Numba's wrap-around checks.
"""

import numpy as np
from numpy import uint64

from anqs_dist.kernels.cpu.elements import write_pairs
from anqs_dist.kernels.cpu.index import Residues, Tasks
from anqs_dist.kernels.cpu.packed import ONE
from anqs_dist.kernels.cpu.tasks import Ownership, hash_again
from anqs_dist.kernels.jit import VECTOR, compile_kernel, copy_vector

_HALF = uint64(32)
_LOW = uint64(0xFFFFFFFF)
_BLOCK = 1024  # pairs whose matrix elements are computed together


@compile_kernel
def collect_pairs(
    kind: int,
    tasks: Tasks,
    claim: Ownership,
    residues: Residues,
    ranks: np.ndarray,
    n_entries: int,
    strings: tuple[np.ndarray, np.ndarray, np.ndarray],
    integrals: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    first_task: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> tuple[int, int, int]:
    """Append the pairs of one kind of excitation to ``out``, task by task, until it could overflow.

    Most buckets hold one to four entries, so loops over them would often be mispredicted: the passes here
    are flat, and write first and count after.

    Args:
        kind: ``SINGLES``, ``SAME_SPIN_DOUBLES`` or ``OPPOSITE_SPIN_DOUBLES``.
        tasks: All the batch's tasks of that kind.
        claim: The tasks and buckets to work on.
        residues: Those of the strings that the tasks leave open.
        ranks: Empty, or from `StringIndex.rank_singles`. Then a task keeps only the residues that rank at
            least as high as its own, which leaves one of each two pairs that a spin flip relates.
        n_entries: A bound on the entries in all the buckets of one task.
        strings: As for `write_pairs`.
        integrals: Likewise.
        first_task: The position in ``claim.tasks`` at which to start.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.

    Returns:
        The position of the next task, the number of pairs now in ``out``, and the room that the next task
        needs, which is 0 when all are done.
    """
    task_starts, task_items, task_codes = tasks.strings
    group_starts, group_items, group_codes = tasks.groups
    starts, items, codes = residues.lists
    keys, owned, n_residues = residues.keys, claim.owned, len(residues.keys)
    counts, begins = np.zeros(n_residues, np.uint32), np.empty(n_residues, np.uint32)
    touched = np.empty(n_residues + 1, np.uint32)
    listed, entries = np.empty(n_entries + 1, np.int64), np.empty(n_entries + VECTOR, np.int64)
    places = np.empty(n_entries + 1, np.uint64)
    block_size = _BLOCK + len(integrals[0]) ** 2 + VECTOR
    bras, kets = np.empty(block_size, np.int64), np.empty(block_size, np.int64)
    block, n_block = (bras, kets, np.empty(block_size)), uint64(0)

    for turn in range(first_task, len(claim.tasks)):
        task, pattern = claim.tasks[turn], uint64(claim.patterns[turn])
        least = ranks[task] if len(ranks) else -1

        # List every entry with its bucket and its rank there.
        n_touched = n_listed = room = uint64(0)
        for item in range(task_starts[task], task_starts[task + 1]):
            group = task_items[item]
            for member in range(uint64(group_starts[group]), uint64(group_starts[group + 1])):
                string, code = uint64(group_items[member]), group_codes[member] ^ task_codes[item]
                for entry in range(uint64(starts[string]), uint64(starts[string + ONE])):
                    residue = uint64(items[entry])
                    if least >= 0 and ranks[residue] < least:
                        break
                    if pattern and not owned[pattern, hash_again(keys[residue])]:
                        continue
                    rank = uint64(counts[residue])
                    counts[residue], touched[n_touched] = rank + ONE, residue
                    listed[n_listed], places[n_listed] = code ^ codes[entry], residue << _HALF | rank
                    n_touched, n_listed, room = n_touched + uint64(rank == 0), n_listed + ONE, room + rank
        if filled + np.int64(n_block + room) + VECTOR > len(out[0]):
            return (
                turn,
                write_pairs(kind, block, n_block, strings, integrals, out, filled),
                int(np.int64(room)) + VECTOR,
            )
        # A bucket that a spin flip maps onto itself holds each pair and its image, so they count half.
        for entry in range(n_listed if least >= 0 and counts[task] > 1 else uint64(0)):
            listed[entry] |= np.int64(places[entry] >> _HALF == uint64(task)) << 31
        total = uint64(0)
        for bucket in range(n_touched):
            residue = uint64(touched[bucket])
            begins[residue], total, counts[residue] = total, total + counts[residue], 0

        # Put the entries in their buckets, and keep the place of each that has others before it.
        n_rows = uint64(0)
        for entry in range(n_listed):
            begin, rank = uint64(begins[places[entry] >> _HALF]), places[entry] & _LOW
            entries[begin + rank], places[n_rows] = listed[entry], begin << _HALF | rank
            n_rows += uint64(rank > 0)

        # Pair each with those others, a vector at a time.
        for row in range(n_rows):
            begin, rank = places[row] >> _HALF, places[row] & _LOW
            bra, done = entries[begin + rank], uint64(0)
            while True:
                copy_vector(entries, begin + done, kets, n_block + done)
                for lane in range(uint64(VECTOR)):
                    bras[n_block + done + lane] = bra
                done += uint64(VECTOR)
                if done >= rank:
                    break
            n_block += rank
            if n_block >= _BLOCK:
                filled = write_pairs(kind, block, n_block, strings, integrals, out, filled)
                n_block = uint64(0)
    return len(claim.tasks), write_pairs(kind, block, n_block, strings, integrals, out, filled), 0
