"""What a worker needs from the hardware that it runs on."""

from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeVar

import numpy as np

from anqs_dist.kernels.couplings import CouplingSampler, SampledOperator
from anqs_dist.kernels.external import ExternalSearch
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch, Share
from anqs_dist.kernels.partition import Partition
from anqs_dist.orbitals.integrals import Integrals

if TYPE_CHECKING:
    import torch


# What a device provides for reduced density matrices.
#
# Taking one or two particles out of a determinant leaves a *residue* R. Inserting sum_R |R><R| = 1 gives
#
#     <psi|a+_p a+_q a_s a_r|psi> = sum_R conj(v_pq) v_rs,    v_rs = <R|a_s a_r|psi>,
#
# and likewise for one particle. Each residue's vector v has few non-zero entries, so summing their outer
# products costs as much as finding the coupled pairs. Particles are electrons or holes; see `StringTables`.


class Products(NamedTuple):
    """Sums over pairs of determinants, each pair once: adding the Hermitian conjugate completes them.

    Attributes:
        moves: If one particle moves, <a+_p a_r> at ``[p, r]``. If two do, <a+_p a+_q a_s a_r> at
            ``[p * norb + q, r * norb + s]``, with p < q and r < s for equal spins, and p and r up for
            opposite ones. Elements with a repeated spin orbital are undefined.
        watched: <a+_p a_r n_k> at ``[p, r, spin of k, k]``, where k is a spectator: a particle that stays
            where it is. Undefined likewise, and empty unless spectators were asked for.
    """

    moves: Array
    watched: Array


class DensitySums(Protocol):
    """Sums for distinct determinants that all have the same electrons of each spin."""

    def list_slots(self, determinants: Array, n_slots: int) -> Array:
        """As ``PairSearch.list_slots``."""

    def index(self, determinants: Array, partition: Partition | None = None) -> Any:
        """As ``PairSearch.index``."""

    def sum_products(
        self, index: Any, share: Share, coefficients: Array, spins: tuple[int, ...], *, spectators: bool
    ) -> Products:
        """Return one share of the sums.

        Args:
            index: The determinants, from `index`.
            share: The part of the pairs to sum over.
            coefficients: The determinants' CI coefficients, float64 or complex128, shape ``(n,)``.
            spins: Those of the particles that move, with 0 for up: ``(0,)``, ``(1,)``, ``(0, 0)``,
                ``(1, 1)`` or ``(0, 1)``.
            spectators: Whether to fill ``watched`` too, for one particle that moves.
        """


def make_products(norb: int, n_moving: int, dtype: np.dtype, xp: ModuleType, *, spectators: bool) -> Products:
    """Return `Products` that are all zero.

    Args:
        norb: The number of spatial orbitals.
        n_moving: The number of particles that move, 1 or 2.
        dtype: That of the coefficients.
        xp: The array module, NumPy or CuPy.
        spectators: Whether ``watched`` is needed.
    """
    moves = xp.zeros((norb**n_moving, norb**n_moving), dtype=dtype)
    return Products(moves, xp.zeros((norb, norb, 2, norb * spectators), dtype=dtype))


# What a worker needs from the hardware that it runs on.

Twin = TypeVar("Twin")


class Device(Protocol):
    """The arrays and tuned kernels of one CPU or one GPU. Only ``open_device`` chooses between the two.

    Attributes:
        xp: The array module, NumPy or CuPy.
        torch_device: Where tensors live.
    """

    xp: ModuleType
    torch_device: str

    def select(self, *, numba: Twin, cuda: Twin) -> Twin:
        """Return the one of two equivalent implementations that runs here: for the CPU, or for a GPU."""

    def to_host(self, array: Array) -> np.ndarray:
        """Return the array in host memory."""

    def to_torch(self, array: Array) -> "torch.Tensor":
        """Share an array with torch. uint64 arrives as int64, since torch cannot shift the former."""

    def from_torch(self, tensor: "torch.Tensor") -> Array:
        """Share a tensor with the array module."""

    def free_bytes(self, workers_per_host: int = 1) -> int:
        """Return how much memory is left for one of so many workers on this host."""

    def choose_chunk(self) -> int:
        """Return how many candidates, terms or pairs array code should handle at a time."""

    def describe(self) -> str:
        """Return a line that says what the hardware is."""

    def make_strings_search(self, integrals: Integrals) -> PairSearch:
        """Return the tuned search for a Hamiltonian given by integrals."""

    def make_external_search(self, integrals: Integrals) -> ExternalSearch:
        """Return the tuned search for couplings that leave a state."""

    def make_density_sums(self, complement: np.ndarray, reference: np.ndarray, norb: int) -> DensitySums:
        """Return the tuned sums for density matrices; ``StringTables`` explains the first two arguments."""

    def make_coupling_sampler(self, operator: SampledOperator) -> CouplingSampler:
        """Return the tuned sum and draw of couplings."""

    def add_product(self, pairs: Pairs, vector: Array, out: Array) -> None:
        """Add to ``out`` the product with ``vector`` of these elements and of their Hermitian mirror.

        ``vector`` and ``out`` are both float64 or both complex128; complex if the elements are.
        """
