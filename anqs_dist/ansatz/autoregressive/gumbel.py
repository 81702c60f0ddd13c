r"""One level of Gumbel top-K sampling, as a race.

A determinant's *time* is :math:`e^{-G}` for its perturbed log-probability G: an exponential variate of
rate p(x). The K earliest are a sample without replacement. A prefix's time is that of its earliest
determinant, so its first child arrives with it, and the others wait as long as the first has left them
behind. Dropping prefixes that are later than a deadline therefore drops exactly the late determinants.

The noise is a hash of the prefix. It is the same on every worker and on every walk down the tree.
"""

from typing import NamedTuple

import numpy as np
import torch

from anqs_dist.ansatz.autoregressive.network import LEAST_PROBABILITY
from anqs_dist.ansatz.autoregressive.tree import Prefixes
from anqs_dist.kernels.cpu.packed import GOLDEN, MIXERS
from anqs_dist.kernels.pairs import Array

# Keeps times finite in float64.
LEAST_LOG_PROBABILITY = -600.0


class Runners(NamedTuple):
    """Prefixes in the race: each one's parent and last qudit value, its time, and its hash in int64."""

    parents: Array
    values: Array
    times: Array
    keys: Array


def run_race(prefixes: Prefixes, runners: Runners, transitions: torch.Tensor, deadline: float) -> Runners:
    """Return the children that arrive by the deadline, ordered by parent and value."""
    counters = torch.arange(1, transitions.shape[1] + 1, device=transitions.device)
    keys = runners.keys[:, None] + counters * _signed(GOLDEN)
    keys = (keys ^ _shift_right(keys, 30)) * _signed(MIXERS[0])
    keys = (keys ^ _shift_right(keys, 27)) * _signed(MIXERS[1])
    keys ^= _shift_right(keys, 31)
    uniform = (_shift_right(keys, 12).double() + 0.5) * 2.0**-52
    allowed = transitions.index_select(0, prefixes.states) >= 0
    waits = -torch.log1p(-uniform) / prefixes.probabilities.index_select(0, prefixes.rows).double().clamp_min(
        LEAST_PROBABILITY
    )
    waits.masked_fill_(~allowed, torch.inf)
    scales = torch.exp(-prefixes.log_probabilities.clamp_min(LEAST_LOG_PROBABILITY))
    times = runners.times[:, None] + (waits - waits.amin(dim=1, keepdim=True)) * scales[:, None]
    parents, values = torch.nonzero(allowed & (times <= deadline), as_tuple=True)
    return Runners(parents, values, times[parents, values], keys[parents, values])


def _signed(word: np.uint64) -> int:
    return int(word.view(np.int64))


def _shift_right(words: torch.Tensor, shift: int) -> torch.Tensor:
    """Shift int64 as if it were unsigned."""
    return (words >> shift) & (2 ** (64 - shift) - 1)
