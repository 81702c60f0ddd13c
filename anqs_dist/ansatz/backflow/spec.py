"""The backflow network as an ``Ansatz``."""

from typing import Protocol

from anqs_dist.ansatz.backflow.architecture import BackflowArchitecture, Moves, Walk
from anqs_dist.ansatz.backflow.fused import FusedBackflow
from anqs_dist.ansatz.interface import WaveFunction
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.pairs import Array


class BackflowWaveFunction(WaveFunction, Protocol):
    """Real, unnormalised, and a function of packed particles, which also make its gradient's ``sample``."""

    def walk(self, moves: Moves, chains: Array, keys: Array, *, steps: int, power: float) -> Walk:
        """Try so many Metropolis moves towards |psi|^power. A chain's noise depends on its key alone."""


class BackflowAnsatz(BackflowArchitecture):
    """An architecture that can be put to work."""

    def build(self, device: Device) -> BackflowWaveFunction:
        """Return the fused kernels on a CPU, and else the torch code."""
        return device.select(numba=self._build_fused, cuda=self.build_in_torch)(device)

    def build_in_torch(self, device: Device) -> BackflowWaveFunction:
        """Return the torch code, which is also the readable twin."""
        from anqs_dist.ansatz.backflow.portable import TorchBackflow

        return TorchBackflow(self, device)

    def _build_fused(self, device: Device) -> BackflowWaveFunction:
        return FusedBackflow(self)
