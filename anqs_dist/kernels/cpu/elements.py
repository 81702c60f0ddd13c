"""The Slater-Condon rules, on blocks of pairs of determinants given by their codes (see ``index.py``)."""

import numpy as np
from numpy import uint64

from anqs_dist.kernels.jit import VECTOR, compile_kernel, compress_vector

SINGLES, SAME_SPIN_DOUBLES, OPPOSITE_SPIN_DOUBLES = range(3)


@compile_kernel
def _decode(code: int) -> tuple[uint64, uint64]:
    """Return the two orbitals that were emptied."""
    return uint64(code >> 16 & 0x7FFF), uint64(code >> 1 & 0x7FFF)


@compile_kernel
def _join(high: uint64, low: uint64, base: uint64) -> uint64:
    """Return ``high * base + low``. The masks allow 32-bit vector multiplies, which are the fast ones."""
    return (high & uint64(0xFFFFFFFF)) * (base & uint64(0xFFFFFFFF)) + low


@compile_kernel
def _make_factor(bra: int, ket: int, counts: bool) -> float:
    """Return the fermionic sign, halved if the pair counts half; 0 unless it ``counts``."""
    return 0.5 * np.int32((1 - 2 * ((bra ^ ket) & 1)) * counts * (2 - (bra >> 31 & 1)))


@compile_kernel
def write_pairs(
    kind: int,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    n_pairs: uint64,
    strings: tuple[np.ndarray, np.ndarray, np.ndarray],
    integrals: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray],
    filled: int,
) -> int:
    """Append the non-zero matrix elements of a block of pairs to ``out``, and return its new length.

    The bra is a residue with particles added in p and q, and the ket the same residue with r and s. Up to
    the sign, the element is (pr|qs) for opposite spins and (pr|qs) - (ps|qr) for equal ones. With one
    particle added, in q and in s, it is h_qs + sum_k (qs|kk) - sum_k (qk|ks), where the first sum is over
    all the other particles and the second over those of the same spin.

    Doubles are decoded in loops that vectorise, and looked up in scalar ones: vector gathers are slower
    on many processors. Where two of a double's orbitals coincide it is a single, and is left to those.

    Args:
        kind: ``SINGLES``, ``SAME_SPIN_DOUBLES`` or ``OPPOSITE_SPIN_DOUBLES``.
        block: The codes of the bras, those of the kets, and scratch; each ``VECTOR`` longer than needed.
        n_pairs: The number of pairs in the block.
        strings: Each determinant's string of the excited spin, that of the other spin, and
            ``StringIndex.orbitals``.
        integrals: ``h1``, ``eri``, ``same_spin`` and ``other_spin`` of `StringTables`.
        out: The rows, columns and values of the pairs.
        filled: How many pairs ``out`` holds already.
    """
    (bras, kets, found), (excited, spectators, orbitals), (h1, eri, same_spin, other_spin) = (
        block,
        strings,
        integrals,
    )
    flat, norb = eri.ravel(), uint64(len(h1))
    direct, exchange = np.empty(np.int64(n_pairs), np.uint64), np.empty(np.int64(n_pairs), np.uint64)
    if kind == OPPOSITE_SPIN_DOUBLES:
        for pair in range(n_pairs):
            (p, q), (r, s) = _decode(bras[pair]), _decode(kets[pair])
            direct[pair] = _join(_join(p, r, norb), _join(q, s, norb), norb * norb)
            found[pair] = _make_factor(bras[pair], kets[pair], (p != r) & (q != s))
        for pair in range(n_pairs):
            found[pair] *= flat[direct[pair]]
    elif kind == SAME_SPIN_DOUBLES:
        for pair in range(n_pairs):
            (p, q), (r, s) = _decode(bras[pair]), _decode(kets[pair])
            direct[pair] = _join(_join(p, r, norb), _join(q, s, norb), norb * norb)
            exchange[pair] = _join(_join(p, s, norb), _join(q, r, norb), norb * norb)
            found[pair] = _make_factor(bras[pair], kets[pair], (p != r) & (q != s) & (p != s) & (q != r))
        for pair in range(n_pairs):
            found[pair] *= flat[direct[pair]] - flat[exchange[pair]]
    else:
        for pair in range(n_pairs):
            q, s, row = _decode(bras[pair])[1], _decode(kets[pair])[1], uint64(bras[pair] >> 32)
            own, other, direct_sum, other_sum = uint64(excited[row]), uint64(spectators[row]), h1[q, s], 0.0
            for place in range(orbitals.shape[1] - 1):
                if orbitals[own, place] >= 0:
                    direct_sum += same_spin[q, s, uint64(orbitals[own, place])]
                if orbitals[other, place] >= 0:
                    other_sum += other_spin[q, s, uint64(orbitals[other, place])]
            value = direct_sum + other_sum
            found[pair] = value * _make_factor(bras[pair], kets[pair], True)

    found[n_pairs : n_pairs + uint64(VECTOR)] = 0.0
    rows, cols, values = out
    for start in range(0, np.int64(n_pairs), VECTOR):
        compress_vector(found, bras, start, rows, filled)
        compress_vector(found, kets, start, cols, filled)
        filled += compress_vector(found, found, start, values, filled)
    return filled
