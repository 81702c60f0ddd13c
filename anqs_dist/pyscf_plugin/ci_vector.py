"""A state on some determinants, in the guise of PySCF's CI vector."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.rows import sort_rows
from anqs_dist.limits import require_memory
from anqs_dist.methods.state import SpinControl


@dataclass(frozen=True, eq=False)
class CISpace:
    """The determinants of a CI vector, and what a later call needs to start from it.

    Attributes:
        determinants: Sorted by spin-up string, then by spin-down string, as PySCF's are.
        signs: What turns a coefficient of interleaved spins into PySCF's, or back.
        request: The state and the settings that were asked for.
        fingerprint: Integrals of the Hamiltonian whose sectors were screened last.
        mol: The solver's molecule at that time, if it had one.
    """

    determinants: np.ndarray
    signs: np.ndarray
    sector: Sector
    spin: SpinControl
    request: tuple[Any, ...]
    fingerprint: np.ndarray
    mol: Any

    @property
    def norb(self) -> int:
        """The number of orbitals."""
        return self.sector.n_qubits // 2


class CIVector(np.ndarray):
    """Coefficients in PySCF's order and signs, for the determinants in ``space`` alone.

    So one with every determinant is PySCF's own, flattened, and any other is too short to be taken for it.
    """

    space: CISpace | None

    def __array_finalize__(self, source: Any) -> None:
        self.space = getattr(source, "space", None) if self.size == np.size(source) else None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if array.ndim == 0 else super().__array_wrap__(array, context)

    def to_dense(self) -> np.ndarray:
        """Return PySCF's matrix over all spin-up and spin-down strings."""
        from pyscf.fci import cistring

        if self.space is None:
            raise ValueError("a part or a pickled copy of a CI vector does not know its determinants")
        norb, nelec = self.space.norb, self.space.sector.counts
        shape = [cistring.num_strings(norb, count) for count in nelec]
        require_memory(8 * shape[0] * shape[1], "the dense CI vector")
        bits, dense = unpack_bits(self.space.determinants, 2 * norb), np.zeros(shape)
        strings = (pack_bits(bits[:, spin::2])[:, 0].astype(np.int64) for spin in (0, 1))
        up, down = (cistring.strs2addr(norb, *each) for each in zip(nelec, strings, strict=True))
        dense[up, down] = self.ravel()
        return dense


def make_ci_vector(coefficients: np.ndarray, space: CISpace) -> CIVector:
    """Wrap coefficients of interleaved spins that are in the order of ``space``."""
    vector = (coefficients * space.signs).view(CIVector)
    vector.space = space
    return vector


def arrange_determinants(determinants: np.ndarray, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Return PySCF's order of the determinants and, in that order, the sign of putting spin up first."""
    bits = unpack_bits(determinants, 2 * norb)
    up, down = bits[:, ::2], bits[:, 1::2]
    swaps = np.bitwise_xor.reduce(up & (np.bitwise_xor.accumulate(down, axis=1) ^ down), axis=1)
    order = sort_rows(np.hstack([pack_bits(down), pack_bits(up)]), np)
    return order, 1.0 - 2.0 * swaps[order]
