"""The autoregressive network as an ``Ansatz``."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.fused import FusedNetwork
from anqs_dist.ansatz.autoregressive.masks import MaskTable, build_mask_table
from anqs_dist.ansatz.autoregressive.samplers import AutoregressiveWaveFunction
from anqs_dist.ansatz.interface import Shape
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.kernels.device import Device

if TYPE_CHECKING:
    from anqs_dist.ansatz.autoregressive.portable import TorchWaveFunction


@dataclass(frozen=True)
class AutoregressiveAnsatz:
    """An autoregressive network that gives no weight to determinants outside one symmetry sector.

    Attributes:
        architecture: Its qudits and layers.
        sector: The electron counts and parities that it keeps.
        dtype: That of its parameters: ``float32`` or ``float64``.
    """

    architecture: Architecture
    sector: Sector
    dtype: str

    @property
    def shapes(self) -> list[Shape]:
        """The layers."""
        return self.architecture.shapes

    @cached_property
    def masks(self) -> MaskTable:
        """Which values of each qudit can still lead into the sector."""
        return build_mask_table(self.architecture, self.sector)

    def build(self, device: Device) -> AutoregressiveWaveFunction:
        """Return the fused kernels of a device."""
        return device.select(numba=self._build_fused, cuda=self._build_cuda)(device)

    def build_in_torch(self, device: Device) -> "TorchWaveFunction":
        """Return the torch code, which also serves the paper's baselines."""
        from anqs_dist.ansatz.autoregressive.portable import TorchWaveFunction

        return TorchWaveFunction(self.architecture, self.masks, self.dtype, device)

    def _build_fused(self, device: Device) -> AutoregressiveWaveFunction:
        return FusedNetwork(self.architecture, self.masks, self.dtype)

    def _build_cuda(self, device: Device) -> AutoregressiveWaveFunction:
        from anqs_dist.ansatz.autoregressive.cuda import CudaWaveFunction

        return CudaWaveFunction(self.architecture, self.masks, self.dtype, device)

    def __getstate__(self) -> dict[str, object]:
        return {"architecture": self.architecture, "sector": self.sector, "dtype": self.dtype}
