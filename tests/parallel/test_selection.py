import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.bits import pack_integers
from anqs_dist.parallel.selection import break_ties, select_lowest
from tests.parallel.groups import cut_unevenly, run_together


@settings(derandomize=True, deadline=None, max_examples=120)
@given(
    st.integers(1, 6),
    st.sampled_from([0, 1, 7, 300, 5000, 200_000]),
    st.sampled_from([1, 3, 1000, 2**50]),
    st.floats(0, 1.1),
    st.booleans(),
    st.integers(0, 100),
)
def test_the_lowest_are_those_of_a_stable_sort(size, length, n_values, fraction, is_sorted, seed):
    scores = np.random.default_rng(seed).integers(n_values, size=length) ** 3.0 - 1
    scores = np.sort(scores) if is_sorted else scores
    count, pieces = max(1, round(fraction * length)), cut_unevenly(length, size, seed)
    found = run_together(size, lambda each: select_lowest(each.group, scores[pieces[each.group.rank]], count))
    chosen = np.concatenate([piece.start + own.positions for piece, own in zip(pieces, found, strict=True)])
    expected = np.argsort(scores, kind="stable")[:count]
    np.testing.assert_array_equal(chosen, np.sort(expected))
    assert {own[1:] for own in found} == {(scores[expected[-1]] if count <= length else np.inf, length)}


def test_rounding_errors_do_not_decide_ties():
    rng, determinants = np.random.default_rng(0), pack_integers(range(1000), 70)
    values = -np.repeat(rng.uniform(size=10), 100)
    orders = [
        np.argsort(break_ties(values * (1 + 1e-14 * rng.normal(size=1000)), determinants, np))
        for _ in range(2)
    ]
    np.testing.assert_array_equal(*orders)
    assert (np.diff(values[orders[0]]) >= 0).all()
