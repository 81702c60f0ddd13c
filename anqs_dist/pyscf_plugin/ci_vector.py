"""States on selected determinants, in the guise of PySCF's CI vectors.

PySCF's dense vector is a matrix c[I, J] over all spin-up strings I and spin-down strings J, with all spin-up
operators before the spin-down ones. Our determinants interleave the spins, which changes some signs.
A compact vector has PySCF's order and signs too, but only the selected determinants.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb, prod
from typing import Any, NoReturn

import numpy as np
from pyscf.fci import cistring

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.limits import measure_available_memory, require_memory
from anqs_dist.methods.ci_expansion import SpinControl
from anqs_dist.orbitals.integrals import Integrals

# PySCF keeps a string in a signed 64-bit integer.
_MOST_DENSE_ORBITALS = 63
# Room for the copies of each root's vector that PySCF holds while it solves the response equations.
_RESPONSE_COPIES = 30


@dataclass(frozen=True, eq=False)
class VectorBasis:
    """The determinants that the roots of one call share, and what a later call needs to start from them.

    Attributes:
        determinants: In PySCF's order, shape ``(n, words)``.
        integrals: Those of that call.
        sector: Gives the symmetries that the integrals had. Each root has its own parities under them.
        spin: The wanted spin, and the penalty that keeps it.
        request: The states and the settings that were asked for.
        fingerprint: Of the integrals under which the sectors were screened last.
        mol: The solver's molecule at that time, if it had one.
        is_alone: Whether this is the only state of the calculation. Its vector is then compact.
        is_dense: Whether the vectors are dense.
    """

    determinants: np.ndarray
    integrals: Integrals
    sector: Sector
    spin: SpinControl
    request: tuple[Any, ...]
    fingerprint: np.ndarray
    mol: Any
    is_alone: bool
    is_dense: bool

    @property
    def norb(self) -> int:
        """The number of orbitals."""
        return self.integrals.norb

    @property
    def dense_shape(self) -> tuple[int, ...]:
        """The numbers of spin-up and spin-down strings."""
        return count_strings(self.norb, self.integrals.nelec)

    @cached_property
    def signs(self) -> np.ndarray:
        """What turns a coefficient of interleaved spins into PySCF's, or back."""
        return compute_signs(self.determinants, self.norb)

    @cached_property
    def addresses(self) -> np.ndarray:
        """Where each determinant lies in the flattened dense vector."""
        bits = unpack_bits(self.determinants, 2 * self.norb)
        up, down = (
            np.searchsorted(_list_strings(self.norb, count), pack_bits(bits[:, spin::2])[:, 0].view(np.int64))
            for spin, count in enumerate(self.integrals.nelec)
        )
        return up * self.dense_shape[1] + down

    def spread(self, values: np.ndarray, *, fill: float = 0.0) -> np.ndarray:
        """Return the dense matrix with these values at the determinants, and ``fill`` elsewhere."""
        require_dense(self.norb, self.integrals.nelec, "the dense CI vector")
        dense = np.full(self.dense_shape, fill)
        dense.ravel()[self.addresses] = values
        return dense

    def read(self, vector: Any) -> np.ndarray:
        """Return a dense or compact vector's coefficients at the determinants, for interleaved spins."""
        values = np.asarray(vector).ravel()
        return self.signs * (values if len(values) == len(self.signs) else values[self.addresses])

    def write(self, coefficients: np.ndarray) -> "CIVector":
        """Undo ``read``."""
        values = coefficients * self.signs
        vector = (self.spread(values) if self.is_dense else values).view(CIVector)
        vector.space = self
        return vector


class CIVector(np.ndarray):
    """A CI vector that knows its determinants: dense, shape ``(na, nb)``, or compact, shape ``(n,)``.

    A compact one with every determinant is PySCF's own, flattened. Any other is too short to be taken for it.
    """

    space: VectorBasis | None

    def __array_finalize__(self, source: Any) -> None:
        self.space = getattr(source, "space", None) if self.size == np.size(source) else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context)

    def to_dense(self) -> np.ndarray:
        """Return PySCF's matrix over all spin-up and spin-down strings, shape ``(na, nb)``."""
        if self.space is not None:
            return self.space.spread(self.space.read(self) * self.space.signs)
        if self.ndim != 2:
            raise InputError("a part or a pickled copy of a CI vector does not know its determinants")
        return np.array(self)

    def reshape(self, *shape: Any, **options: Any) -> Any:
        """Reshape, or give the dense matrix if that is the shape: so PySCF's ``spin_square0`` asks for it."""
        if self.space is not None and self.size != prod(self.space.dense_shape):
            wanted = tuple(np.ravel(shape).tolist())
            if wanted == self.space.dense_shape:
                return self.to_dense()
        return super().reshape(*shape, **options)


class CIVectors(list[CIVector]):
    """The vectors of several roots."""

    def reshape(self, *shape: Any) -> NoReturn:
        """Refuse ``mcscf.addons.spin_square``, which takes the list for one vector."""
        raise InputError("there are several roots; name one, as in spin_square(mc, ci=mc.ci[0])")


def count_strings(norb: int, nelec: tuple[int, int]) -> tuple[int, ...]:
    """Return the shape ``(na, nb)`` of the dense vector."""
    return tuple(comb(norb, count) for count in nelec)


def can_be_dense(norb: int, nelec: tuple[int, int], nroots: int) -> bool:
    """Tell whether PySCF has room to work on the dense vectors of so many roots."""
    n_bytes = 8 * _RESPONSE_COPIES * nroots * prod(count_strings(norb, nelec))
    return norb <= _MOST_DENSE_ORBITALS and n_bytes <= measure_available_memory()


def require_dense(norb: int, nelec: tuple[int, int], purpose: str, *, beside: int = 0) -> None:
    """Refuse ``purpose`` unless a dense vector fits in memory, with ``beside`` more numbers."""
    require_memory(8 * (prod(count_strings(norb, nelec)) + beside), purpose)
    if norb > _MOST_DENSE_ORBITALS:
        raise InputError(f"{purpose} is limited to {_MOST_DENSE_ORBITALS} active orbitals; take fewer")


def read_dense(vector: Any, norb: int, nelec: tuple[int, int]) -> Terms:
    """Return the determinants that occur in any dense vector, with coefficients for interleaved spins."""
    values = np.asarray(vector).ravel()
    addresses = np.flatnonzero(values) if values.any() else np.zeros(1, int)
    bits = np.empty((len(addresses), 2 * norb), np.uint8)
    for spin, rows in enumerate(np.unravel_index(addresses, count_strings(norb, nelec))):
        bits[:, spin::2] = _list_strings(norb, nelec[spin])[rows, None] >> np.arange(norb) & 1
    determinants = pack_bits(bits)
    return Terms(determinants, values[addresses] * compute_signs(determinants, norb))


def order_as_pyscf(determinants: np.ndarray, norb: int) -> np.ndarray:
    """Return the permutation that sorts determinants by spin-up string, then by spin-down string."""
    bits = unpack_bits(determinants, 2 * norb)
    return sort_rows(np.hstack([pack_bits(bits[:, 1::2]), pack_bits(bits[:, ::2])]), np)


def _list_strings(norb: int, count: int) -> np.ndarray:
    return np.asarray(cistring.make_strings(range(norb), count), np.int64)


def compute_signs(determinants: np.ndarray, norb: int) -> np.ndarray:
    """Return the signs between the two orders: a spin-up operator passes the lower spin-down ones."""
    bits = unpack_bits(determinants, 2 * norb)
    up, down = bits[:, ::2], bits[:, 1::2]
    return 1.0 - 2.0 * np.bitwise_xor.reduce(up & (np.bitwise_xor.accumulate(down, axis=1) ^ down), axis=1)
