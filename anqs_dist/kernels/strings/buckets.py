"""The inner loops: sort determinants into buckets by residue, and pair them within each bucket.

A *task* fixes the residue of one spin, so that its buckets differ in the other's alone and fit in cache.
Every coupled pair lies in exactly one bucket of one task, and nothing is ever scanned in vain: the cost is
linear in the determinants and in the pairs. Indices are unsigned, which spares Numba's wrap-around checks.
"""

import numpy as np
from numpy import uint64

from anqs_dist.kernels.jit import compile_kernel
from anqs_dist.kernels.packed import GOLDEN, ONE
from anqs_dist.kernels.strings.index import Lists

SINGLES, SAME_SPIN_DOUBLES, OPPOSITE_SPIN_DOUBLES = range(3)
EVERYONE = -1


@compile_kernel
def assign_tasks(tasks: Lists, groups: Lists, parts: int) -> np.ndarray:
    """Give each task to the part with least work so far; the largest are shared by EVERYONE."""
    costs = np.zeros(len(tasks.starts) - 1)
    for task in range(len(costs)):
        size = 0
        for string in tasks.items[tasks.starts[task] : tasks.starts[task + 1]]:
            size += groups.starts[string + 1] - groups.starts[string]
        costs[task] = size * np.sqrt(np.sqrt(size)) if size > 1 else 0.0
    limit = costs.sum() / (8 * parts) if parts > 1 else np.inf
    owners = np.full(len(costs), parts, np.int32)
    loads = np.zeros(parts)
    for task in range(len(costs)):
        if costs[task] > limit:
            owners[task] = EVERYONE
        elif costs[task] > 0:
            owners[task] = np.argmin(loads)
            loads[owners[task]] += costs[task]
    return owners


@compile_kernel
def _decode(code: int) -> tuple[uint64, uint64]:
    return uint64(code >> 16 & 0x7FFF), uint64(code >> 1 & 0x7FFF)


@compile_kernel
def _sum_over_orbitals(table: np.ndarray, p: int, r: int, orbitals: np.ndarray, string: int) -> float:
    total, position = 0.0, 0
    while orbitals[string, position] >= 0:
        total += table[p, r, uint64(orbitals[string, position])]
        position += 1
    return total


@compile_kernel
def collect_pairs(
    kind: int,
    tasks: Lists,
    groups: Lists,
    residues: Lists,
    n_residues: int,
    work: tuple[np.ndarray, int, int, int],
    strings: tuple[np.ndarray, np.ndarray],
    integrals: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> tuple[int, int, int]:
    """Append the pairs of one kind to ``out``, task by task, until it could overflow.

    ``work`` is (owners, first task, part, parts); ``strings`` is (each determinant's excited string, each
    string's orbitals). Return the next task, the pairs now in ``out``, and the room that task needs.
    """
    owners, first_task, part, parts = work
    excited, orbitals = strings
    h1, eri, same_spin, other_spin = integrals
    rows, cols, values = out
    flat, norb = eri.ravel(), uint64(len(h1))
    norb2, norb3 = norb * norb, norb * norb * norb
    cursors = np.zeros(n_residues, np.uint32)
    touched = np.empty(n_residues + 1, np.uint32)
    entries = np.empty(1024, np.int64)
    count = uint64(filled)

    for task in range(first_task, len(owners)):
        shared = owners[task] == EVERYONE
        if not shared and owners[task] != part:
            continue

        # A counting sort in two passes: measure the buckets, then fill them.
        n_touched = uint64(0)
        for filling in (False, True):
            for item in range(tasks.starts[task], tasks.starts[task + 1]):
                group = tasks.items[item]
                for member in range(uint64(groups.starts[group]), uint64(groups.starts[group + 1])):
                    string, code = uint64(groups.items[member]), groups.codes[member] ^ tasks.codes[item]
                    for entry in range(
                        uint64(residues.starts[string]), uint64(residues.starts[string + ONE])
                    ):
                        residue = uint64(residues.items[entry])
                        if shared:
                            lot = (residue + uint64(task)) * GOLDEN >> uint64(32)
                            if lot * uint64(parts) >> uint64(32) != uint64(part):
                                continue
                        cursor = cursors[residue]
                        cursors[residue] = cursor + 1
                        if filling:
                            entries[cursor] = code ^ residues.codes[entry]
                        else:
                            touched[n_touched] = residue
                            n_touched += uint64(cursor == 0)
            if not filling:
                total = room = 0
                for bucket in range(n_touched):
                    size = np.int64(cursors[touched[bucket]])
                    cursors[touched[bucket]] = total
                    total += size
                    room += size * (size - 1) // 2
                if np.int64(count) + room > len(rows):
                    return task, np.int64(count), room
                if total > len(entries):
                    entries = np.empty(2 * total, np.int64)

        # Each pair is written, and kept only if it counts: a branch here would often be mispredicted.
        begin = uint64(0)
        for bucket in range(n_touched):
            end = uint64(cursors[touched[bucket]])
            cursors[touched[bucket]] = 0
            for left in range(begin + ONE, end):
                bra = entries[left]
                p, q = _decode(bra)
                base = p * norb3 + q * norb
                for right in range(begin, left):
                    ket = entries[right]
                    r, s = _decode(ket)
                    if kind == OPPOSITE_SPIN_DOUBLES:
                        value = flat[base + r * norb2 + s]
                        counts = (p != r) & (q != s)
                    elif kind == SAME_SPIN_DOUBLES:
                        value = flat[base + r * norb2 + s] - flat[base + s * norb2 + r]
                        counts = (p != r) & (q != s) & (p != s) & (q != r)
                    else:
                        value = h1[q, s] + _sum_over_orbitals(same_spin, q, s, orbitals, excited[bra >> 32])
                        value += _sum_over_orbitals(other_spin, q, s, orbitals, task)
                        counts = True
                    rows[count], cols[count] = bra >> 32, ket >> 32
                    values[count] = value * (1 - 2 * ((bra ^ ket) & 1))
                    count += uint64(counts & (value != 0.0))
            begin = end
    return len(owners), np.int64(count), 0
