"""Same-spin double excitations within a small group of determinants, by comparing their strings directly.

A group shares its string of the other spin. Comparing is quadratic in the group, but so much cheaper than
sorting two-particle residues into buckets (see ``index.py``) that it wins for all but the few largest groups.
"""

import numpy as np
from numpy import uint64

from anqs_dist.kernels.cpu.index import Lists
from anqs_dist.kernels.cpu.packed import ONE
from anqs_dist.kernels.jit import compile_kernel, count_bits, find_lowest_bit

_BLOCK = 2048


@compile_kernel
def scan_groups(
    groups: Lists,
    strings: np.ndarray,
    chosen: np.ndarray,
    eri: np.ndarray,
    first_group: int,
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> tuple[int, int, int]:
    """Append the same-spin doubles of the chosen groups to ``out``, and return as `collect_pairs` does.

    Two strings that differ in four bits, with p < q in the bra alone and r < s in the ket alone, have the
    element (pr|qs) - (ps|qr). Each particle of both between p and q, or between r and s, changes its sign.

    Args:
        groups: For each group, the numbers of its determinants' strings, and their codes.
        strings: All the strings, which must fit one word each; shape ``(strings,)``.
        chosen: The numbers of the groups to scan.
        eri: (pq|rs), shape ``(norb,) * 4``.
        first_group: The position in ``chosen`` at which to start.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.
    """
    (starts, items, codes), (rows, cols, values) = groups, out
    flat, norb, count = eri.ravel(), uint64(len(eri)), uint64(filled)
    largest = 0
    for group in chosen:
        largest = max(largest, starts[group + 1] - starts[group])
    words, hits = np.empty(largest, np.uint64), np.empty(_BLOCK + largest + 1, np.uint32)
    for turn in range(first_group, len(chosen)):
        group = chosen[turn]
        start, size = uint64(starts[group]), starts[group + 1] - starts[group]
        room = size * (size - 1) // 2 + 1
        if np.int64(count) + room > len(rows):
            return turn, int(np.int64(count)), room
        for member in range(uint64(size)):
            words[member] = strings[uint64(items[start + member])]
        n_hits = uint64(0)
        for left in range(ONE, uint64(size)):
            word, upper = words[left], left << uint64(16)
            for right in range(left):
                hits[n_hits] = upper | right
                n_hits += uint64(count_bits(word ^ words[right]) == 4)
            if n_hits < _BLOCK and left + ONE < size:
                continue
            for hit in range(n_hits):
                one, other = uint64(hits[hit]) >> uint64(16), uint64(hits[hit]) & uint64(0xFFFF)
                bra, ket = words[one], words[other]
                gained, lost = bra & ~ket, ket & ~bra
                if count_bits(gained) != 2:  # The strings differ in their numbers of particles.
                    continue
                p, q = uint64(find_lowest_bit(gained)), uint64(find_lowest_bit(gained & gained - ONE))
                r, s = uint64(find_lowest_bit(lost)), uint64(find_lowest_bit(lost & lost - ONE))
                base = (p * norb * norb + q) * norb
                value = flat[base + r * norb * norb + s] - flat[base + s * norb * norb + r]
                between = ((ONE << q) - (ONE << p)) ^ ((ONE << s) - (ONE << r))
                swaps = count_bits(bra & ket & between) ^ codes[start + one] ^ codes[start + other]
                rows[count], cols[count] = codes[start + one] >> 32, codes[start + other] >> 32
                values[count] = value * (1 - 2 * (swaps & 1))
                count += uint64(value != 0.0)
            n_hits = uint64(0)
    return len(chosen), int(np.int64(count)), 0
