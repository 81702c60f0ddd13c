"""Local values of H and S^2 from few amplitudes: a sum over guesses, and a random sample of their errors.

The local energy of a determinant x is H_xx + sum_y H_xy psi(y) / psi(x). A wave function may offer a cheap
guess f(y) at that ratio (``FrozenRatios``). The guesses are summed over all y. A coupling is then kept with

    P = min(1, |H_xy| (|f(y)| + floor(y)) / epsilon),

and corrects the sum by H_xy (psi(y) / psi(x) - f(y)) / P. So the mean is exact, however poor the guess. The
floor keeps P above 0 where f vanishes. Each orbital has an importance g, and each particle that goes from p
to r brings the floor a factor g_r / g_p. Particles are electrons or holes; see ``StringTables``.

Weak integrals are screened, also without bias. The integrals (pa|qb) of one p, q and a and of sixteen b make
a *block*. A weak block enters only one in 4, 16 or 64 local energies, and then counts so many times.

Every random number is a hash of the determinant's key and of the excitation. So all devices draw alike.
"""

from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.kernels.pairs import Array
from anqs_dist.kernels.rows import GOLDEN, mix_words

STRIP = 16
"""The orbitals b of a block. Arrays over orbitals are padded with zeros to a multiple of this."""
N_LEVELS = 4
"""A block of level l enters one in 4^l local energies."""
MANTISSA = (1 << 23) - 1
"""The bits of a float32 that tell apart the numbers from 1 to 2."""


class SampledOperator(NamedTuple):
    """The off-diagonal part of an operator on particles. Numbers are float32, and M is the padded ``norb``.

    Attributes:
        h1: As in ``StringTables``, shape ``(norb, M)``.
        fields: What a particle in k adds to that, at ``[has the same spin, p, k, a]``.
        exchanges: The element for exchanging two opposite spins in p and q, shape ``(norb, M)``.
        doubles: Those of all other excitations from p <= q to a and b, times the block's 4^l. They stand at
            ``[has the same spin, q (q + 1) / 2 + p, b // 16, a, b % 16]``.
        levels: At ``[has the same spin, pair, b // 16, word, l]``, the packed a whose blocks have level l.
            A block of zeros has none.
        importances: The g, shape ``(M,)``.
        uniforms: Numbers from 1 to 2, shape ``(norb, M)``. A key scrambles them into random ones.
    """

    h1: np.ndarray
    fields: np.ndarray
    exchanges: np.ndarray
    doubles: np.ndarray
    levels: np.ndarray
    importances: np.ndarray
    uniforms: np.ndarray


class FrozenRatios(NamedTuple):
    """Guesses at psi(y) / psi(x) from one determinant and a Jastrow factor, whose orbitals are those of x.

    Up to the fermionic sign, the guess for a particle that goes from i to a is T[i, a]. For two it is

        f = E[i, j] E[a, b] (T[i, a] T[j, b] / (E[j, a] E[i, b]) - T[j, a] T[i, b] / (E[i, a] E[j, b])).

    Attributes:
        singles: T at ``[x, place of i among its particles, spin of a, orbital of a]``; 0 if a is occupied.
        pairs: E, the Jastrow factor of two particles, at ``[i, spin of a, orbital of a]``.
    """

    singles: Array
    pairs: Array


class Draw(NamedTuple):
    """How many couplings to keep.

    Attributes:
        keys: For each determinant, the uint64 on which alone its random numbers depend.
        scales: For each determinant, 1 / epsilon; float64.
        floor: The floor of an excitation among equally important orbitals.
        spin_weight: Added to the modulus of an exchange's element, since it is also a term of S^2.
        hop_weight: Added to that of a single excitation, if the density matrix is wanted.
    """

    keys: Array
    scales: Array
    floor: float
    spin_weight: float
    hop_weight: float


class Couplings(NamedTuple):
    """The sums over the guesses, and the couplings that were kept, one in each row of the other arrays.

    Attributes:
        sums: For each determinant, the sums of the off-diagonal H_xy f(y) and S^2_xy f(y); shape ``(n, 2)``.
        sources: The position in the batch of the determinant x, int32.
        moves: The qubits i, a, j and b in int16, shape ``(m, 4)``. A single excitation has j = b = 0.
        reached: The particles of y, packed, shape ``(m, words)``.
        signs: The fermionic sign of a+(a) a+(b) a(j) a(i), which the next two leave out.
        elements: H_xy, times its block's 4^l.
        guesses: f(y).
        probabilities: P.
    """

    sums: Array
    sources: Array
    moves: Array
    reached: Array
    signs: Array
    elements: Array
    guesses: Array
    probabilities: Array

    def mark_exchanges(self) -> Array:
        """Tell which couplings exchange two spins. Their element in S^2 is -1."""
        i, a, j, b = self.moves.T
        return (a == j ^ 1) & (b == i ^ 1)


class CouplingSampler(Protocol):
    """Draws the couplings of one operator on one device."""

    def __call__(self, particles: Array, frozen: FrozenRatios, draw: Draw) -> Couplings:
        """Draw for determinants given as packed particles, shape ``(n, words)``."""


def pad_orbitals(norb: int) -> int:
    """Return M."""
    return -(-norb // STRIP) * STRIP


def prepare_operator(
    h1: np.ndarray, eri: np.ndarray, importances: np.ndarray, screening: float, *, has_fields: bool = True
) -> SampledOperator:
    """Arrange an operator's integrals in blocks.

    Args:
        h1: The particles' one-body integrals, shape ``(norb, norb)``.
        eri: (pq|rs), shape ``(norb,) * 4``.
        importances: The g of each orbital, positive, shape ``(norb,)``.
        screening: A block is weak if its norm is less, with each integral times g_a g_b / (g_p g_q).
        has_fields: False takes ``eri`` as the very elements of all double excitations, and ``h1`` as those of
            all single ones. That is no Hamiltonian, but serves to sample density matrices.
    """
    norb, width = len(h1), pad_orbitals(len(h1))

    def pad(array: np.ndarray) -> np.ndarray:
        return np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, width - norb)]).astype(np.float32, order="C")

    coulomb, orbitals = np.einsum("pakk->pka", eri), np.arange(norb)
    fields = has_fields * np.array([coulomb, coulomb - np.einsum("pkka->pka", eri)])
    fields[1, orbitals, orbitals] = 0
    doubles = np.zeros((2, norb * (norb + 1) // 2, width // STRIP, norb, STRIP), np.float32)
    levels = np.zeros((*doubles.shape[:3], -(-norb // 64), N_LEVELS), np.uint64)
    for is_same, q in np.ndindex(2, norb):
        p, pairs = orbitals[: q + 1], slice(q * (q + 1) // 2, (q + 1) * (q + 2) // 2)
        values = eri[: q + 1, :, q].copy()  # At [p, a, b].
        if is_same:
            values = np.triu(values - has_fields * values.swapaxes(1, 2), 1)
            values[:, q] = values[p, :, p] = 0
        else:
            values[p, q, p] = 0
        values[p, p] = values[:, :, q] = 0
        weighted = values * np.outer(importances, importances) / (importances[p, None, None] * importances[q])
        blocks, weighted = (
            pad(each).reshape(q + 1, norb, -1, STRIP).swapaxes(1, 2) for each in (values, weighted)
        )
        norms = np.linalg.norm(weighted, axis=3)
        level = sum(norms < screening / 2 / 4**each for each in range(N_LEVELS - 1))
        doubles[is_same, pairs] = blocks * 4.0 ** np.asarray(level)[..., None]
        for each in range(N_LEVELS):
            packed = pack_bits(((level == each) & (norms > 0)).reshape(-1, norb))
            levels[is_same, pairs, :, :, each] = packed.reshape(q + 1, width // STRIP, -1)
    uniforms = 1 + np.random.default_rng(0).integers(MANTISSA + 1, size=(norb, width)) / (MANTISSA + 1)
    tables = pad(h1), pad(fields), pad(np.einsum("pqqp->pq", eri)), doubles, levels, pad(importances)
    return SampledOperator(*tables, uniforms.astype(np.float32))


def draw_plainly(
    operator: SampledOperator, particles: np.ndarray, frozen: FrozenRatios, draw: Draw
) -> Couplings:
    """Do what a ``CouplingSampler`` does, one excitation at a time. This is the kernels' readable twin."""
    n_qubits, sums, kept = 2 * len(operator.h1), np.zeros((len(particles), 2)), []
    importances, pairs = operator.importances.repeat(2), frozen.pairs.swapaxes(1, 2).reshape(n_qubits, -1)
    for row, bits in enumerate(unpack_bits(particles, n_qubits)):
        occupied, free = np.flatnonzero(bits).tolist(), np.flatnonzero(bits == 0).tolist()
        ratios = dict(
            zip(occupied, frozen.singles[row].swapaxes(1, 2).reshape(len(occupied), -1), strict=True)
        )
        for i, j in ((i, j) for j in occupied for i in occupied if i <= j):
            noise = int(mix_words(draw.keys[[row]] + np.array([n_qubits * i + j + 1], np.uint64) * GOLDEN)[0])
            sames = ([a for a in free if (a ^ k) & 1 == 0] for k in (i, j))
            firsts, seconds = sames
            for a, b in [(a, 0) for a in firsts] if i == j else [(a, b) for a in firsts for b in seconds]:
                floor, weight = draw.floor * importances[a] / importances[i], draw.hop_weight * (i == j)
                if i == j:
                    fields = (operator.fields[~(i ^ k) & 1, i >> 1, k >> 1, a >> 1] for k in occupied)
                    element, guess = operator.h1[i >> 1, a >> 1] + sum(fields), ratios[i][a]
                else:
                    floor *= importances[b] / importances[j]
                    direct = ratios[i][a] * ratios[j][b] / (pairs[j, a] * pairs[i, b])
                    crossed = ratios[j][a] * ratios[i][b] / (pairs[i, a] * pairs[j, b])
                    guess = pairs[i, j] * pairs[a, b] * (direct - crossed)
                    element = _read_double(operator, (i, a, j, b), noise)
                    if (a, b) == (j ^ 1, i ^ 1):
                        element, weight = operator.exchanges[i >> 1, j >> 1], draw.spin_weight
                        sums[row, 1] -= guess
                sums[row, 0] += element * guess
                strength = draw.scales[row] * (abs(element) + weight) * (abs(guess) + floor)
                uniform = operator.uniforms[(i >> 1, a >> 1) if i == j else (a >> 1, b >> 1)]
                scrambled = np.uint32(int(uniform.view(np.uint32)) ^ noise & MANTISSA).view(np.float32)
                if scrambled < (limit := np.float32(1 + strength)):
                    move, reached, sign = (i, a, j * (i < j), b), bits.copy(), 1
                    for qubit in move[: 2 + 2 * (i < j)]:
                        sign *= (-1) ** int(reached[:qubit].sum())
                        reached[qubit] ^= 1
                    kept.append(
                        (row, move, pack_bits(reached[None])[0], sign, element, guess, min(1, limit - 1))
                    )
    return Couplings(sums, *map(np.array, zip(*kept, strict=True)))


def _read_double(operator: SampledOperator, move: tuple[int, int, int, int], noise: int) -> float:
    """Return a double excitation's element, or 0 if these random bits leave its block out."""
    p, a, q, b = (qubit >> 1 for qubit in move)
    block = (~(move[0] ^ move[2]) & 1, q * (q + 1) // 2 + p, b // STRIP)
    for level, members in enumerate(operator.levels[block][a // 64].tolist()):
        if members >> a % 64 & 1 and (a - (noise >> 32)) % 4**level == 0:
            return float(operator.doubles[block][a, b % STRIP])
    return 0.0
