"""A wave function as a source of density matrices and expectation values, whatever method found it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypedDict, Unpack

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.cluster.coordination import Where, describe_cluster, start_workers
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.kernels.external import Terms
from anqs_dist.kernels.rows import RowSet
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.properties import observables
from anqs_dist.properties.densities import DensityMatrices

# An observable is applied to so many determinants at a time.
_CHUNK = 1 << 14


class Estimate(NamedTuple):
    """A value and its standard error, which is 0 for an exact sum."""

    value: float
    error: float


class Hardware(TypedDict, total=False):
    """Where density matrices are computed. Without either key, on this process's CPU.

    Attributes:
        client: A Dask client or an open cluster, as in ``solve``.
        device: ``cpu``, ``cuda`` or ``auto``.
    """

    client: Where
    device: str


class Observable(Protocol):
    """A Hermitian operator O, given by its elements among determinants.

    Example:
        The double occupancy of the first orbital is diagonal.

        >>> class DoubleOccupancy:
        ...     def list_elements(self, occupations):
        ...         return np.arange(len(occupations)), occupations, occupations[:, 0] * occupations[:, 1]
    """

    def list_elements(self, occupations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the elements <x|O|y> in the rows of some determinants x.

        Args:
            occupations: The zeros and ones of each x, shape ``(n, n_qubits)``. Column 2p is orbital p with
                spin up, and 2p + 1 with spin down. Signs follow the Jordan-Wigner transform in that order.

        Returns:
            For each of m elements: the row of its x in ``occupations``, shape ``(m,)``; the zeros and ones of
            its y, shape ``(m, n_qubits)``; and its value, shape ``(m,)``.
        """


class State(ABC):
    """A wave function over the orbitals of a Hamiltonian. Density matrices follow PySCF's conventions.

    Every method takes ``client`` and ``device`` as ``solve`` does, and without those computes on this
    process's CPU.
    """

    @abstractmethod
    def expect(self, observable: Observable, **hardware: Unpack[Hardware]) -> Estimate:
        """Return <O>, with its standard error if it is sampled."""

    @abstractmethod
    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return dm1[p, q] = <a+_q a_p> for spin up and for spin down."""

    @abstractmethod
    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        """Return ``((dm1a, dm1b), (dm2aa, dm2ab, dm2bb))``."""

    def make_rdm12(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(dm1, dm2)``, summed over spins."""
        arrays = observables.name_densities(*self.make_rdm12s(**hardware))
        return arrays["dm1"], arrays["dm2"]

    def estimate_error(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """Return the standard error of a function of ``make_rdm1s``, or None if nothing is sampled."""
        return None

    def measure_spin_correlations(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray | None]:
        """Return <S_p . S_q> between the orbitals, and its standard error if it is sampled."""
        return observables.compute_spin_correlations(*self.make_rdm12s(**hardware)), None

    def name_densities(self, **hardware: Unpack[Hardware]) -> dict[str, np.ndarray]:
        """Return all the density matrices, and any standard errors, by their names in a file."""
        return observables.name_densities(*self.make_rdm12s(**hardware))

    def get_terms(self) -> Terms:
        """Return its determinants and their coefficients, or raise an ``InputError`` if it lists none."""
        raise InputError("this method lists no determinants; use method=sci for those")


def open_workers(
    hamiltonian: Hamiltonian | None, client: Where = None, device: str | None = None
) -> AbstractContextManager[Coordinator]:
    """Start the workers that compute a property, with a Hamiltonian if they need one."""
    return start_workers(
        describe_cluster(client, device or ("cpu" if client is None else "auto"), 1), hamiltonian
    )


@dataclass(frozen=True, eq=False)
class CIState(State):
    """|psi> = sum_i c_i |x_i>, whose properties are exact sums.

    Attributes:
        hamiltonian: Gives the meaning of the qubits.
        determinants: The x_i; uint64, shape ``(n, words)``.
        coefficients: The c_i, in any normalisation; shape ``(n,)``.
    """

    hamiltonian: Hamiltonian
    determinants: np.ndarray
    coefficients: np.ndarray

    def get_terms(self) -> Terms:
        if not len(self.determinants):
            raise InputError("this run has no state yet; go on with it by `anqs resume` first")
        return Terms(self.determinants, self.coefficients)

    def expect(self, observable: Observable, **hardware: Unpack[Hardware]) -> Estimate:
        """Sum in this process, since the observable is the user's own Python."""
        (determinants, coefficients), total = self.get_terms(), 0.0
        known = RowSet(determinants, np)
        for start in range(0, len(determinants), _CHUNK):
            occupations = unpack_bits(determinants[start : start + _CHUNK], self.hamiltonian.n_qubits)
            rows, reached, values = list_elements(observable, occupations)
            places = known.find(reached)
            total += np.vdot(coefficients[start + rows], values * coefficients[places] * (places >= 0)).real
        return Estimate(float(total / np.vdot(coefficients, coefficients).real), 0.0)

    def make_rdm1s(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm1s()

    def make_rdm12s(
        self, **hardware: Unpack[Hardware]
    ) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm1s(), densities.make_rdm2s()

    def make_rdm12(self, **hardware: Unpack[Hardware]) -> tuple[np.ndarray, np.ndarray]:
        with self._open_densities(**hardware) as densities:
            return densities.make_rdm12()

    @contextmanager
    def _open_densities(self, **hardware: Unpack[Hardware]) -> Iterator[DensityMatrices]:
        determinants, coefficients = self.get_terms()
        observables.require_spin_orbitals(self.hamiltonian)
        coefficients = coefficients.astype(np.result_type(coefficients, np.float64))
        with open_workers(None, **hardware) as coordinator:
            normalised, norb = coefficients / np.linalg.norm(coefficients), self.hamiltonian.n_qubits // 2
            yield DensityMatrices.on_coordinator(coordinator, determinants, normalised, norb)


def list_elements(
    observable: Observable, occupations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an observable's elements, checked, with the determinants that they reach packed."""
    rows, reached, values = map(np.asarray, observable.list_elements(occupations.astype(np.int64)))
    if rows.ndim != 1 or values.shape != rows.shape or reached.shape != (len(rows), occupations.shape[1]):
        raise InputError(
            f"list_elements must return arrays of the shapes (m,), (m, {occupations.shape[1]}) and (m,), "
            f"not {rows.shape}, {reached.shape} and {values.shape}"
        )
    return rows.astype(np.int64), pack_bits(reached), values
