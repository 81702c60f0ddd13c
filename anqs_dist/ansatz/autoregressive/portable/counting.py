"""Sampling with replacement, which is the paper's baseline."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.portable.network import Network
from anqs_dist.ansatz.autoregressive.tree import Prefixes
from anqs_dist.kernels.pairs import Array


class CountingSampler:
    """Chooses the distinct determinants among ``draws`` draws with replacement, without making each draw.

    A prefix's count is split among its children by binomials, one bit of the qudit at a time.
    """

    def __init__(self, network: Network, *, key: int, draws: float) -> None:
        self._counts = network.upload(np.array([draws], dtype=np.float64))
        self._transitions = network.transitions
        self._generator = torch.Generator(network.device).manual_seed(key)

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        allowed = self._transitions[prefixes.level].index_select(0, prefixes.states) >= 0
        counts, probabilities = (
            self._counts[:, None],
            prefixes.probabilities[prefixes.rows].double() * allowed,
        )
        while counts.shape[1] < probabilities.shape[1]:
            halves = probabilities.reshape(
                *counts.shape, 2, probabilities.shape[1] // counts.shape[1] // 2
            ).sum(dim=3)
            chance = (halves[..., 0] / halves.sum(dim=2)).nan_to_num_(0.0)
            left = torch.binomial(counts, chance, generator=self._generator)
            counts = torch.stack([left, counts - left], dim=2).flatten(1)
        parents, values = torch.nonzero(counts, as_tuple=True)
        self._counts = counts[parents, values]
        return parents, values
