import numpy as np
import pytest

from anqs_dist import Hamiltonian
from anqs_dist.kernels import external
from anqs_dist.kernels.cpu import heat_bath
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.external import HASHES, Terms
from anqs_dist.kernels.paper import PauliExternalSearch
from anqs_dist.kernels.select import Searches
from tests import dense
from tests.kernels.matrices import sum_external

CPU = CpuDevice()


@pytest.mark.parametrize("nelec", [(2, 1), (4, 3), (2, 0)])
@pytest.mark.parametrize("threshold", [0.0, 0.1])
def test_both_searches_equal_the_dense_product(nelec, threshold):
    integrals, rng = dense.make_random_integrals(5, nelec, eightfold=False), np.random.default_rng(0)
    everything = rng.permutation(dense.list_determinants(5, nelec)).tolist()
    coefficients = rng.normal(size=4)
    terms = dense.build_dense_matrix(integrals, everything)[4:, :4] * coefficients
    sums = (terms * (np.abs(terms) > threshold)).sum(axis=1)
    expected = {determinant: total for determinant, total in zip(everything[4:], sums, strict=True) if total}
    searches = Searches(Hamiltonian.build(integrals), CPU)
    halves = []
    for search in (searches.external, PauliExternalSearch(searches.terms, 10)):
        problem = (CPU, search, everything[:4], coefficients, 10)
        found = sum_external(*problem, threshold=threshold)
        assert {key: found[key] for key in found if abs(found[key]) > 1e-13} == pytest.approx(
            expected, abs=1e-12
        )
        halves.append(
            sum_external(*problem, threshold=threshold, hashes=range(HASHES // 2)).keys() & expected
        )
    assert halves[0] == halves[1]


def test_two_words_in_ranges_of_hashes():
    integrals = dense.make_random_integrals(34, (2, 2))
    determinants, coefficients = dense.draw_connected_determinants(34, (2, 2), 6), np.linspace(1, 2, 6)
    problem = (CPU, CPU.make_external_search(integrals), determinants, coefficients, 68)
    whole = sum_external(*problem)
    first, second = (
        sum_external(*problem, hashes=each) for each in (range(HASHES // 3), range(HASHES // 3, HASHES))
    )
    assert first | second == whole
    assert (len(first), len(second)) == pytest.approx((len(whole) / 3, 2 * len(whole) / 3), rel=0.05)
    some = sorted(whole)[::200]
    expected = dense.build_dense_matrix(integrals, determinants + some)[6:, :6] @ coefficients
    np.testing.assert_allclose([whole[key] for key in some], expected, atol=1e-12)


@pytest.mark.parametrize(("count", "words", "parts"), [(0, 1, 3), (1000, 1, 7), (1000, 3, 64)])
def test_both_sorts_give_a_determinant_the_same_owner(count, words, parts):
    rng = np.random.default_rng(0)
    terms = Terms(rng.integers(2**64, size=(count, words), dtype=np.uint64), rng.normal(size=count))
    (found, counts), (expected, expected_counts) = (
        module.sort_by_owner(terms, parts, np) for module in (heat_bath, external)
    )
    np.testing.assert_equal([*found, counts], [*expected, expected_counts])
    assert sorted(found.values) == sorted(terms.values)
