"""What every search for outside couplings provides."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from anqs_dist.kernels.cpu.packed import GOLDEN
from anqs_dist.kernels.pairs import Array

LOTS = 2**32
"""Every determinant draws a pseudo-random lot below this. Ranges of lots cut up the work."""


class Outside(NamedTuple):
    """Distinct determinants a that the state lacks, each with its lot (int64) and its sum of H[a, i] c[i]."""

    determinants: Array
    numerators: Array
    lots: Array


class OutsideSearch(Protocol):
    """Applies the Hamiltonian to a state, away from its determinants. May be called from several threads."""

    def expand(
        self,
        determinants: Array,
        coefficients: Array,
        *,
        threshold: float,
        salt: int,
        lots: range,
        max_bytes: int,
    ) -> Iterator[Outside]:
        """Yield, in chunks, the outside determinants whose lot is in the range, each exactly once.

        Only terms with ``|H[a, i] c[i]| > threshold`` count, and reach a determinant.
        """


def draw_qubit_keys(n_qubits: int, salt: int) -> np.ndarray:
    """Return a random word for each qubit. A determinant's key is the XOR of those of its set qubits."""
    return np.random.default_rng(salt).integers(2**64, size=n_qubits, dtype=np.uint64)


def compute_lots(keys: Array) -> Array:
    """Return the lot of each key."""
    return ((keys * GOLDEN) >> np.uint64(32)).astype(np.int64)
