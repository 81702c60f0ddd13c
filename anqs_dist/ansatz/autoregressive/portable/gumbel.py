"""One level of Gumbel top-k sampling; ``samplers.py`` explains the scores."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.samplers import LEAST_LOG_PROBABILITY, Perturbed
from anqs_dist.ansatz.autoregressive.tree import LEAST_PROBABILITY, Prefixes
from anqs_dist.kernels.rows import GOLDEN, MIXERS


def perturb_children(
    prefixes: Prefixes, perturbed: Perturbed, transitions: torch.Tensor, threshold: float
) -> Perturbed:
    """Return the allowed children whose score is within a threshold, ordered by parent and value.

    Each child v draws an exponential variate e_v = -log(1 - u_v) / p(v | parent), where the uniform u_v is a
    SplitMix64 hash of its path. Then

        score(v) = score(parent) + (e_v - min_w e_w) / p(parent).

    A parent's score is the lowest of its children's. Exponential variates have no memory, so the excess of
    each other child over that minimum is again exponential, at the rate p(parent) p(v | parent). This is
    the stochastic beam search of Kool, van Hoof and Welling (arXiv:1903.06059), in exp(-G) for a Gumbel G.

    Args:
        prefixes: The n parents, with their conditional probabilities.
        perturbed: Their scores and keys, shape ``(n,)``.
        transitions: The level's table of ``MaskTable``, shape ``(states, values)``.
        threshold: The highest score to keep.
    """
    counters = torch.arange(1, transitions.shape[1] + 1, device=transitions.device)
    keys = perturbed.keys[:, None] + counters * _signed(GOLDEN)
    keys = (keys ^ _shift_right(keys, 30)) * _signed(MIXERS[0])
    keys = (keys ^ _shift_right(keys, 27)) * _signed(MIXERS[1])
    keys ^= _shift_right(keys, 31)
    uniform = (_shift_right(keys, 12).double() + 0.5) * 2.0**-52
    allowed = transitions.index_select(0, prefixes.states) >= 0
    variates = -torch.log1p(-uniform)
    variates /= prefixes.probabilities.index_select(0, prefixes.rows).double().clamp_min(LEAST_PROBABILITY)
    variates.masked_fill_(~allowed, torch.inf)
    scales = torch.exp(-prefixes.log_probabilities.clamp_min(LEAST_LOG_PROBABILITY))
    scores = perturbed.scores[:, None] + (variates - variates.amin(dim=1, keepdim=True)) * scales[:, None]
    parents, values = torch.nonzero(allowed & (scores <= threshold), as_tuple=True)
    return Perturbed(parents, values, scores[parents, values], keys[parents, values])


def _signed(word: np.uint64) -> int:
    return int(word.view(np.int64))


def _shift_right(words: torch.Tensor, shift: int) -> torch.Tensor:
    """Shift int64 as if it were unsigned."""
    return (words >> shift) & (2 ** (64 - shift) - 1)
