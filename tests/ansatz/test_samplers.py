import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

from anqs_dist.ansatz.autoregressive.samplers import Span
from anqs_dist.kernels.rows import make_key
from tests.ansatz.networks import compute_log_amplitudes, list_sector, make_network

WORD = 2**64 - 1


def walk(network, key, *, threshold=math.inf, cap=10**6, span=None):
    """Return {determinant: score}."""
    leaves = network.sample(span or Span(), key=key, threshold=threshold, cap=cap, learn=False)
    return dict(zip(leaves.determinants[:, 0].tolist(), leaves.scores.tolist(), strict=True))


def list_lowest(scores, count):
    return sorted(scores, key=scores.get)[:count]


def list_probabilities(ansatz, parameters):
    determinants = list_sector(ansatz.sector)
    return determinants, (2 * compute_log_amplitudes(ansatz, parameters, determinants)[0]).exp().numpy()


def search_beam(ansatz, parameters, key, width):
    """Stochastic beam search as Kool, van Hoof and Welling give it, with conditioned Gumbel values."""

    def hash_child(key, value):
        word = (key + (value + 1) * 0x9E3779B97F4A7C15) & WORD
        word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 & WORD
        word = (word ^ word >> 27) * 0x94D049BB133111EB & WORD
        return word ^ word >> 31

    determinants, probabilities = list_probabilities(ansatz, parameters)
    paths = ansatz.architecture.split_qudits(determinants)
    beam = [(0.0, key & WORD, np.arange(len(paths)))]
    for level in range(paths.shape[1]):
        candidates = []
        for bound, parent_key, leaves in beam:
            children = []
            for value in np.unique(paths[leaves, level]).tolist():
                own_key, below = hash_child(parent_key, value), leaves[paths[leaves, level] == value]
                gumbel = -math.log(-math.log1p(-((own_key >> 12) + 0.5) / 2**52))
                children.append((math.log(probabilities[below].sum()) + gumbel, own_key, below))
            top = max(child[0] for child in children)
            for value, *rest in children:
                candidates.append((-math.log(math.exp(-bound) + (math.exp(-value) - math.exp(-top))), *rest))
        beam = sorted(candidates, key=lambda candidate: -candidate[0])[:width]
    return [int(determinants[leaves[0], 0]) for _, _, leaves in beam]


@pytest.mark.parametrize("fused", [True, False])
def test_a_threshold_gives_the_plain_beam_searchs_sample(fused):
    ansatz, network, parameters = make_network(scale=2.0, fused=fused, skip_forced=True)
    for seed, width in enumerate([1, 5, 12, 30]):
        key = make_key(seed)
        expected = search_beam(ansatz, parameters, key, width)
        threshold = 1.2 * walk(network, key)[expected[-1]]
        assert list_lowest(walk(network, key, threshold=threshold), width) == expected
        assert list_lowest(walk(network, key, cap=width), width) == expected


def test_the_sample_is_distributed_as_drawing_without_replacement():
    ansatz, network, parameters = make_network(6, 2, reference=0b111, scale=0.7, fused=True)
    determinants, probabilities = list_probabilities(ansatz, parameters)
    p = dict(zip(determinants[:, 0].tolist(), probabilities, strict=True))
    trials = 3000
    seen = Counter(tuple(list_lowest(walk(network, make_key(0, trial), cap=3), 3)) for trial in range(trials))
    exact = {
        (a, b, c): trials * p[a] * p[b] / (1 - p[a]) * p[c] / (1 - p[a] - p[b])
        for a, b, c in itertools.permutations(p, 3)
    }
    assert len(exact) >= 24
    assert stats.chisquare([seen[draw] for draw in exact], list(exact.values())).pvalue > 0.01


@pytest.mark.parametrize("seed", range(6))
def test_spans_split_the_sample_without_changing_it(seed):
    ansatz, network, _ = make_network(12, 3, seed=seed, fused=seed > 1, skip_forced=bool(seed % 2))
    rng = np.random.default_rng(seed)
    inside = ansatz.architecture.split_qudits(rng.choice(list_sector(ansatz.sector), 3)).tolist()
    edges = [None, *sorted(inside + inside[:1] + rng.integers(8, size=(2, 4)).tolist()), None]
    spans = [Span(*pair) for pair in itertools.pairwise(edges)]
    whole = walk(network, seed, threshold=40.0)
    pieces = [item for span in spans for item in walk(network, seed, threshold=40.0, span=span).items()]
    assert [determinant for determinant, _ in pieces] == list(whole)
    np.testing.assert_allclose([score for _, score in pieces], list(whole.values()), rtol=1e-10)
    capped = dict(item for span in spans for item in walk(network, seed, cap=4, span=span).items())
    assert list_lowest(capped, 4) == list_lowest(whole, 4)


def test_sampling_with_replacement_finds_each_determinant_as_often_as_it_should():
    ansatz, network, parameters = make_network(6, 4, reference=0b111, skip_forced=True)
    determinants, probabilities = list_probabilities(ansatz, parameters)
    trials, seen = 600, Counter()
    for trial in range(trials):
        seen.update(network.sample_with_replacement(key=trial, draws=4).determinants[:, 0].tolist())
    chances = 1 - (1 - probabilities) ** 4
    counts = np.array([seen[int(word)] for word in determinants[:, 0]])
    assert np.abs((counts - trials * chances) / np.sqrt(trials * chances * (1 - chances))).max() < 4
