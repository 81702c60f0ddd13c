"""Sampling with replacement, which is the paper's baseline."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.portable.network import Network
from anqs_dist.ansatz.autoregressive.tree import Prefixes
from anqs_dist.kernels.pairs import Array


class CountingSampler:
    """A ``Chooser`` of the distinct determinants among many draws with replacement, without making each draw.

    The n draws that share a prefix fall on its children multinomially, by p(value | prefix). A multinomial is
    a chain of binomials, so the values are halved again and again, one bit of the qudit at a time:
    n_left ~ Binomial(n, p_left / (p_left + p_right)). Children with no draws are dropped.

    Args:
        network: The one to be sampled.
        key: Seeds the random numbers.
        draws: How many in all; a float, since it may be very large.
    """

    def __init__(self, network: Network, *, key: int, draws: float) -> None:
        self._counts = network.upload(np.array([draws], dtype=np.float64))
        self._transitions = network.transitions
        self._generator = torch.Generator(network.device).manual_seed(key)

    def __call__(self, prefixes: Prefixes) -> tuple[Array, Array]:
        allowed = self._transitions[prefixes.level].index_select(0, prefixes.states) >= 0
        counts = self._counts[:, None]
        probabilities = prefixes.probabilities[prefixes.rows].double() * allowed
        while counts.shape[1] < probabilities.shape[1]:
            half_size = probabilities.shape[1] // counts.shape[1] // 2
            halves = probabilities.reshape(*counts.shape, 2, half_size).sum(dim=3)
            chance = (halves[..., 0] / halves.sum(dim=2)).nan_to_num_(0.0)
            left = torch.binomial(counts, chance, generator=self._generator)
            counts = torch.stack([left, counts - left], dim=2).flatten(1)
        parents, values = torch.nonzero(counts, as_tuple=True)
        self._counts = counts[parents, values]
        return parents, values
