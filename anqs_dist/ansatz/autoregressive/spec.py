"""All that defines an ansatz but its parameters."""

from dataclasses import dataclass
from functools import cached_property

from anqs_dist.ansatz.autoregressive.architecture import Architecture
from anqs_dist.ansatz.autoregressive.masks import MaskTable, build_mask_table
from anqs_dist.ansatz.autoregressive.network import Network
from anqs_dist.hamiltonian.sector import Sector


@dataclass(frozen=True)
class Ansatz:
    """An architecture confined to a sector, in float32 or float64. It is small enough for every message."""

    architecture: Architecture
    sector: Sector
    dtype: str

    @cached_property
    def masks(self) -> MaskTable:
        """The automaton that accepts the sector."""
        return build_mask_table(self.architecture, self.sector)

    def build_network(self, device: str) -> Network:
        """Put the tables on a torch device."""
        return Network(self.architecture, self.masks, dtype=self.dtype, device=device)

    def __getstate__(self) -> dict[str, object]:
        return {"architecture": self.architecture, "sector": self.sector, "dtype": self.dtype}
