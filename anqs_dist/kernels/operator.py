"""One process's share of H + penalty S^2 among a batch, spread over its threads."""

from typing import NamedTuple

import numpy as np

from anqs_dist.kernels.cpu.spin import CpuSpinSearch
from anqs_dist.kernels.device import Device
from anqs_dist.kernels.matrix import MatrixShare
from anqs_dist.kernels.pairs import Array, PairSearch, Share
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.threads import Team


class Product(NamedTuple):
    """A share of the product with a vector, and of that vector's expectation of S^2."""

    vector: np.ndarray
    s_squared: float


class OperatorShare:
    """Takes and returns host arrays, and keeps all else on the device.

    A ``penalty`` of None leaves spin out altogether; 0 only measures it.
    """

    def __init__(
        self,
        device: Device,
        search: PairSearch,
        determinants: np.ndarray,
        shares: list[Share],
        team: Team,
        *,
        penalty: float | None = None,
        max_bytes: int = 0,
    ) -> None:
        self._device, self._team, self._penalty = device, team, penalty
        batch = device.xp.asarray(determinants)
        searches: list[PairSearch] = (
            [search]
            if penalty is None
            else [search, CpuSpinSearch() if device.xp is np else SpinSearch(device.xp)]
        )
        indices = (team if len(shares) > 1 else Team(1)).map(lambda each: each.index(batch), searches)

        def build(share: Share) -> list[MatrixShare]:
            return [
                MatrixShare(device, each, batch, index, share, max_bytes // len(shares))
                for each, index in zip(searches, indices, strict=True)
            ]

        self._matrices = team.map(build, shares)

    @property
    def n_pairs(self) -> int:
        """The Hamiltonian's coupled pairs in this share, known after the first product."""
        return sum(matrices[0].n_pairs for matrices in self._matrices)

    def get_diagonal(self) -> np.ndarray:
        """Return this share's consecutive diagonal elements."""
        pieces = [
            hamiltonian.diagonal + sum(self._penalty * matrix.diagonal for matrix in spin)
            for hamiltonian, *spin in self._matrices
        ]
        return self._device.to_host(self._device.xp.concatenate(pieces))

    def multiply(self, vector: np.ndarray) -> Product:
        """Apply this share to a whole vector."""
        xp = self._device.xp
        on_device = xp.asarray(vector)

        def apply(matrices: list[MatrixShare]) -> tuple[Array, float]:
            product, *spin = (matrix.multiply(on_device) for matrix in matrices)
            if not spin:
                return product, 0.0
            product += self._penalty * spin[0]
            return product, float(xp.vdot(on_device, spin[0]).real)

        products, spins = zip(*self._team.map(apply, self._matrices), strict=True)
        return Product(self._device.to_host(sum(products[1:], products[0])), sum(spins))
