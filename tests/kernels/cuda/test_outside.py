import numpy as np
import pytest

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.external import LOTS
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)


def expand(device, integrals, determinants, coefficients, threshold, ranges):
    """Return the numerator and the lot of each outside determinant."""
    search, found = device.make_outside_search(integrals), {}
    state = [
        device.xp.asarray(each) for each in (pack_integers(determinants, 2 * integrals.norb), coefficients)
    ]
    for lots in ranges:
        for chunk in search.expand(*state, threshold=threshold, salt=5, lots=lots, max_bytes=10**8):
            words, numerators, drawn = map(device.to_host, chunk)
            for determinant, numerator, lot in zip(unpack_integers(words), numerators, drawn, strict=True):
                assert determinant not in found
                assert int(lot) in lots
                found[determinant] = (numerator, lot)
    return found


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("nelec", [(1, 0), (1, 1), (3, 2), (3, 3), (5, 4)])
@pytest.mark.parametrize("threshold", [0.0, 0.3])
def test_numerators_equal_dense_ones(cuda_device, nelec, threshold):
    rng, integrals = np.random.default_rng(0), make_random_integrals(5, nelec, eightfold=False)
    sector = rng.permutation(list_determinants(5, nelec)).tolist()
    size = len(sector) // 2
    coefficients = np.append(rng.normal(size=size - 1), 0.0)
    terms = build_dense_matrix(integrals, sector)[size:, :size] * coefficients
    terms[np.abs(terms) <= threshold] = 0
    expected = {each: row.sum() for each, row in zip(sector[size:], terms, strict=True) if row.any()}
    ranges = [range(LOTS // 8), range(LOTS // 8, LOTS)]
    found = expand(cuda_device, integrals, sector[:size], coefficients, threshold, ranges)
    assert {each: numerator for each, (numerator, _) in found.items()} == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("nelec", [(3, 2), (31, 32)])
def test_two_words_give_the_cpus_determinants_and_lots(cuda_device, nelec):
    integrals, determinants = make_random_integrals(34, nelec), draw_connected_determinants(34, nelec, 20)
    request = (integrals, determinants, np.linspace(-1, 1, 20), 0.4, [range(LOTS // 2)])
    found, expected = expand(cuda_device, *request), expand(CpuDevice(), *request)
    assert len(expected) > 1000
    assert found.keys() == expected.keys()
    np.testing.assert_allclose(
        [found[each] for each in expected], list(expected.values()), rtol=0, atol=1e-10
    )
