"""The symmetry sector: the determinants among which the ground state is sought."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import combinations
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.bits import pack_integers, unpack_bits

# The sampler's mask table doubles with each parity. Leaving one out only enlarges the sector.
MAX_PARITIES = 10

SAME_CHARGE = 1e-4
"""Values of a charge, which are of order 1, count as equal within this. Rounded coefficients blur them."""


class Charge(NamedTuple):
    """A conserved additive quantity, such as Lz, a lattice momentum or S_z: Q(x) = sum_k w_k n_k(x).

    Attributes:
        masks: n_k counts the set qubits of x under mask k.
        weights: The w_k.
        modulus: Q is conserved modulo this; or as it is, if this is 0.
        of_parities: Whether n_k is only the parity of that count.
    """

    masks: tuple[int, ...]
    weights: tuple[float, ...]
    modulus: int = 0
    of_parities: bool = False

    def evaluate(self, determinants: Any, xp: ModuleType = np) -> Any:
        """Return Q for packed determinants, shape ``(n, words)``, in arrays of ``xp``."""
        values, masks = xp.zeros(len(determinants)), pack_integers(self.masks, 64 * determinants.shape[1])
        for mask, weight in zip(masks, self.weights, strict=True):
            counts = xp.bitwise_count(determinants & xp.asarray(mask)).sum(axis=1, dtype=np.int64)
            values += weight * (counts % 2 if self.of_parities else counts)
        return values % self.modulus if self.modulus else values


@dataclass(frozen=True)
class Sector:
    """All determinants that share the conserved quantities of a reference determinant.

    Determinants and masks are Python integers whose bit q is qubit q.

    Attributes:
        n_qubits: The number of qubits.
        reference: A determinant of low energy, near which the network starts.
        count_masks: The number of set bits under each of these disjoint masks is conserved: for a molecule,
            the electrons of spin up and of spin down.
        parity_masks: The parity of the set bits under each of these masks is conserved. These are the Z2
            symmetries, which for a molecule make up its irrep in an Abelian point group.
        settled: Whether these parities are known to be the wanted ones. If not, the solver screens the
            other values that they can take.
        charges: Further conserved quantities. Only a selected CI narrows its sector by these.
    """

    n_qubits: int
    reference: int
    count_masks: tuple[int, ...] = ()
    parity_masks: tuple[int, ...] = ()
    settled: bool = False
    charges: tuple[Charge, ...] = ()

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of set bits under each count mask."""
        return tuple((self.reference & mask).bit_count() for mask in self.count_masks)

    @property
    def parities(self) -> tuple[int, ...]:
        """The parity, 0 or 1, under each parity mask."""
        return tuple((self.reference & mask).bit_count() & 1 for mask in self.parity_masks)

    def bound_size(self) -> int:
        """Return the number of determinants with the right counts, whatever their parities."""
        sizes = [mask.bit_count() for mask in self.count_masks]
        return 2 ** (self.n_qubits - sum(sizes)) * math.prod(map(math.comb, sizes, self.counts))

    def list_determinants(self) -> np.ndarray:
        """Return all the determinants, shape ``(n, words)``, at a cost in proportion to `bound_size`."""
        packed = pack_integers([0], self.n_qubits)
        free = [1 << qubit for qubit in range(self.n_qubits) if not sum(self.count_masks) >> qubit & 1]
        choices: list[Iterable[int]] = [(0, bit) for bit in free]
        for mask, count in zip(self.count_masks, self.counts, strict=True):
            bits = [1 << qubit for qubit in range(self.n_qubits) if mask >> qubit & 1]
            choices.append(map(sum, combinations(bits, count)))
        for choice in choices:
            packed = (pack_integers(choice, self.n_qubits)[:, None] | packed).reshape(-1, packed.shape[1])
        return packed[self.contains(packed)]

    def contains(self, determinants: Any, xp: ModuleType = np) -> Any:
        """Tell which packed determinants, shape ``(n, words)``, in arrays of ``xp``, lie in the sector."""

        def count_under(mask: int) -> Any:
            return xp.bitwise_count(determinants & xp.asarray(pack_integers([mask], self.n_qubits))).sum(
                axis=1
            )

        inside = xp.ones(len(determinants), dtype=bool)
        for mask, count in zip(self.count_masks, self.counts, strict=True):
            inside &= count_under(mask) == count
        for mask, parity in zip(self.parity_masks, self.parities, strict=True):
            inside &= count_under(mask) % 2 == parity
        for charge in self.charges:
            wanted = charge.evaluate(pack_integers([self.reference], self.n_qubits)).item()
            inside &= xp.abs(charge.evaluate(determinants, xp) - wanted) < SAME_CHARGE
        return inside


def make_spin_masks(n_qubits: int) -> tuple[int, int]:
    """Return the masks of the spin-up (even) and the spin-down (odd) qubits."""
    up = sum(1 << qubit for qubit in range(0, n_qubits, 2))
    return up, (2**n_qubits - 1) ^ up


def label_parities(masks: Iterable[int], n_qubits: int) -> np.ndarray:
    """Return for each qubit an integer whose bit k tells whether parity mask k holds that qubit.

    These labels multiply as irreps do: the XOR over a determinant's set qubits gives all its parities.
    """
    in_mask = unpack_bits(pack_integers(masks, n_qubits), n_qubits).astype(np.int64)
    return (1 << np.arange(len(in_mask))) @ in_mask


def find_parity_masks(flips: Iterable[int], n_bits: int, *, implied: Iterable[int] = ()) -> tuple[int, ...]:
    """Return a basis of the masks that overlap every flip in an even number of bits.

    A term that flips the bits f conserves the parity under a mask m if |m AND f| is even. So the masks are
    the null space of the flips over GF(2). At most ``MAX_PARITIES`` are returned.

    Args:
        flips: For each term, the bits that it flips.
        n_bits: The length of the masks.
        implied: Masks whose parity is fixed already. Those that follow from them are left out.
    """
    masks = [1 << bit for bit in range(n_bits)]
    for flip in flips:
        odd = [mask for mask in masks if (mask & flip).bit_count() & 1]
        if odd:
            masks = [mask ^ odd[0] if mask in odd else mask for mask in masks if mask != odd[0]]

    span: list[int] = []

    def extends_span(mask: int) -> bool:
        for vector in span:
            mask = min(mask, mask ^ vector)
        if mask:
            span.append(mask)
        return bool(mask)

    for mask in implied:
        extends_span(mask)
    return tuple(mask for mask in masks if extends_span(mask))[:MAX_PARITIES]
