import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.studies.curve_result import find_kinks, find_minimum


def compute_morse(lengths, depth=0.25, stiffness=2.0):
    return depth * ((1 - np.exp(-stiffness * (lengths - 1.17))) ** 2 - 1)


def test_minimum_of_a_morse_curve():
    lengths = np.array([0.9, 1.0, 1.1, 1.3, 1.6, 2.0, 3.0, 6.0])
    minimum = find_minimum(lengths, compute_morse(lengths), is_length=True)
    assert (minimum.position, minimum.energy, minimum.depth) == pytest.approx((1.17, -0.25, 0.25), abs=1e-3)


def test_a_curve_without_a_well_has_no_minimum():
    lengths = np.linspace(1.5, 3, 5)
    assert find_minimum(lengths, compute_morse(lengths), is_length=True) is None


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.02, 0.4), st.floats(0.8, 3), st.floats(0.7, 1.1), st.floats(1.6, 5), st.integers(3, 20))
def test_smooth_curves_have_no_kinks(depth, stiffness, start, stop, count):
    lengths = np.linspace(start, stop, count)
    assert find_kinks(lengths, compute_morse(lengths, depth, stiffness), is_length=True) == {}


@pytest.mark.parametrize("place", range(3, 15))
@pytest.mark.parametrize("offset", [0.02, -0.02])
def test_only_the_wrong_point_is_flagged(place, offset):
    lengths = np.linspace(0.9, 2.4, 16)
    energies = compute_morse(lengths) + offset * (np.arange(16) == place)
    assert find_kinks(lengths, energies, is_length=True) == {place: pytest.approx(offset, abs=2e-3)}
