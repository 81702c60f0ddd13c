"""What a worker needs from the hardware that it runs on."""

from types import ModuleType
from typing import TYPE_CHECKING, Protocol

import numpy as np

from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.kernels.external import OutsideSearch
from anqs_dist.kernels.pairs import Array, Pairs, PairSearch

if TYPE_CHECKING:
    import torch


class Device(Protocol):
    """The arrays and tuned kernels of one CPU or one GPU.

    Attributes:
        xp: The array module, NumPy or CuPy.
        torch_device: Where the network's tensors live.
    """

    xp: ModuleType
    torch_device: str

    def to_host(self, array: Array) -> np.ndarray:
        """Return the array in host memory."""

    def to_torch(self, array: Array) -> "torch.Tensor":
        """Share an array with torch. uint64 arrives as int64, since torch cannot shift the former."""

    def from_torch(self, tensor: "torch.Tensor") -> Array:
        """Share a tensor with the array module."""

    def free_bytes(self) -> int:
        """Return how much memory can still be allocated."""

    def make_strings_search(self, integrals: Integrals) -> PairSearch:
        """Return the tuned search for a Hamiltonian given by integrals."""

    def make_outside_search(self, integrals: Integrals) -> OutsideSearch:
        """Return the tuned search for couplings that leave a state."""

    def add_product(self, pairs: Pairs, vector: Array, out: Array) -> None:
        """Add to ``out`` the product with ``vector`` of these elements and of their Hermitian mirror.

        ``vector`` and ``out`` are both float64 or both complex128; complex if the elements are.
        """
