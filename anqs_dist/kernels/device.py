"""What a worker needs from the hardware that it runs on."""

from types import ModuleType
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.couplings import CouplingSampler, SampledOperator
from anqs_dist.kernels.density import DensitySums
from anqs_dist.kernels.external import ExternalSearch
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch

if TYPE_CHECKING:
    import torch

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

    def make_coupling_sampler(
        self, operator: SampledOperator, n_qubits: int, n_particles: int
    ) -> CouplingSampler:
        """Return the tuned draw of couplings, for configurations of so many particles."""

    def add_product(self, pairs: Pairs, vector: Array, out: Array) -> None:
        """Add to ``out`` the product with ``vector`` of these elements and of their Hermitian mirror.

        ``vector`` and ``out`` are both float64 or both complex128; complex if the elements are.
        """
