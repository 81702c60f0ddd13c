"""One level of Gumbel top-k sampling; ``samplers.py`` explains the scores."""

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.samplers import LEAST_LOG_PROBABILITY, Perturbed
from anqs_dist.ansatz.autoregressive.tree import LEAST_PROBABILITY, Prefixes
from anqs_dist.kernels.rows import GOLDEN, MIXERS


def perturb_children(
    prefixes: Prefixes, perturbed: Perturbed, transitions: torch.Tensor, threshold: float
) -> Perturbed:
    """Return the allowed children whose score is within a threshold, ordered by parent and value."""
    counters = torch.arange(1, transitions.shape[1] + 1, device=transitions.device)
    keys = perturbed.keys[:, None] + counters * _signed(GOLDEN)
    keys = (keys ^ _shift_right(keys, 30)) * _signed(MIXERS[0])
    keys = (keys ^ _shift_right(keys, 27)) * _signed(MIXERS[1])
    keys ^= _shift_right(keys, 31)
    uniform = (_shift_right(keys, 12).double() + 0.5) * 2.0**-52
    allowed = transitions.index_select(0, prefixes.states) >= 0
    variates = -torch.log1p(-uniform) / prefixes.probabilities.index_select(
        0, prefixes.rows
    ).double().clamp_min(LEAST_PROBABILITY)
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
