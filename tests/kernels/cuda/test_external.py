import numpy as np
import pytest

from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.external import HASHES
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)
from tests.kernels.matrices import sum_external


def expand(device, integrals, determinants, coefficients, threshold, hashes):
    problem = (device, device.make_external_search(integrals), determinants, coefficients, 2 * integrals.norb)
    return sum_external(*problem, threshold=threshold, hashes=hashes)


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
    first, second = (
        expand(cuda_device, integrals, sector[:size], coefficients, threshold, hashes)
        for hashes in (range(HASHES // 8), range(HASHES // 8, HASHES))
    )
    assert not first.keys() & second.keys()
    assert first | second == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("nelec", [(3, 2), (31, 32)])
def test_two_words_give_the_cpus_determinants_and_hashes(cuda_device, nelec):
    integrals, determinants = make_random_integrals(34, nelec), draw_connected_determinants(34, nelec, 20)
    request = (integrals, determinants, np.linspace(-1, 1, 20), 0.4, range(HASHES // 2))
    found, expected = expand(cuda_device, *request), expand(CpuDevice(), *request)
    assert len(expected) > 1000
    assert found.keys() == expected.keys()
    np.testing.assert_allclose(
        [found[each] for each in expected], list(expected.values()), rtol=0, atol=1e-10
    )
