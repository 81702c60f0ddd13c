"""The backflow network as an ``Ansatz``."""

from anqs_dist.ansatz.backflow.architecture import BackflowArchitecture
from anqs_dist.ansatz.backflow.fused import FusedBackflow
from anqs_dist.ansatz.metropolis import SampledWaveFunction
from anqs_dist.kernels.device import Device


class BackflowAnsatz(BackflowArchitecture):
    """An architecture that can be put to work."""

    floor = 0.1
    """``Draw.floor``: about how far the frozen ratios miss."""

    def build(self, device: Device) -> SampledWaveFunction:
        """Return the fused kernels on a CPU, and else the torch code."""
        return device.select(numba=self._build_fused, cuda=self.build_in_torch)(device)

    def build_in_torch(self, device: Device) -> SampledWaveFunction:
        """Return the torch code, which is also the readable twin."""
        from anqs_dist.ansatz.backflow.portable import TorchBackflow

        return TorchBackflow(self, device)

    def _build_fused(self, device: Device) -> SampledWaveFunction:
        return FusedBackflow(self)
