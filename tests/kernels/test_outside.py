import numpy as np
import pytest

from anqs_dist import Hamiltonian
from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.external import LOTS
from anqs_dist.kernels.paper.external import TermsOutsideSearch
from anqs_dist.kernels.select import Searches
from tests import dense


def expand(search, determinants, coefficients, n_qubits, *, threshold=0.0, lots=range(LOTS), max_bytes=10**8):
    found = {}
    for chunk in search.expand(
        pack_integers(determinants, n_qubits),
        coefficients,
        threshold=threshold,
        salt=3,
        lots=lots,
        max_bytes=max_bytes,
    ):
        for determinant, numerator, lot in zip(unpack_integers(chunk.determinants), *chunk[1:], strict=True):
            assert determinant not in found and int(lot) in lots
            found[determinant] = numerator, lot
    return found


@pytest.mark.parametrize("nelec", [(2, 1), (4, 3), (2, 0)])
@pytest.mark.parametrize("threshold", [0.0, 0.1])
def test_both_searches_equal_the_dense_product(nelec, threshold):
    integrals, rng = dense.make_random_integrals(5, nelec, eightfold=False), np.random.default_rng(0)
    everything = rng.permutation(dense.list_determinants(5, nelec)).tolist()
    coefficients = rng.normal(size=4)
    terms = dense.build_dense_matrix(integrals, everything)[4:, :4] * coefficients
    sums = (terms * (np.abs(terms) > threshold)).sum(axis=1)
    expected = {determinant: total for determinant, total in zip(everything[4:], sums, strict=True) if total}
    searches = Searches(Hamiltonian.build(integrals), CpuDevice())
    tuned, plain = (
        expand(search, everything[:4], coefficients, 10, threshold=threshold)
        for search in (searches.outside, TermsOutsideSearch(searches.terms, 10))
    )
    assert {key: value for key, (value, _) in tuned.items()} == pytest.approx(expected, abs=1e-12)
    assert {key: value for key, (value, _) in plain.items() if abs(value) > 1e-13} == pytest.approx(
        expected, abs=1e-12
    )
    assert all(plain[key][1] == lot for key, (_, lot) in tuned.items())


def test_two_words_in_little_memory_and_in_ranges_of_lots():
    integrals = dense.make_random_integrals(34, (2, 2))
    search = CpuDevice().make_outside_search(integrals)
    determinants, coefficients = dense.draw_connected_determinants(34, (2, 2), 6), np.linspace(1, 2, 6)
    whole = expand(search, determinants, coefficients, 68)
    pieces = {}
    for lots in (range(LOTS // 3), range(LOTS // 3, LOTS)):
        pieces |= expand(search, determinants, coefficients, 68, lots=lots, max_bytes=1)
    assert pieces == whole
    some = sorted(whole)[::200]
    expected = dense.build_dense_matrix(integrals, determinants + some)[6:, :6] @ coefficients
    np.testing.assert_allclose([whole[key][0] for key in some], expected, atol=1e-12)
