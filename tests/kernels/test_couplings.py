"""The sum over guesses and the draw of couplings, against dense matrices and their readable twin."""

import numpy as np
import pytest

from anqs_dist.bits import pack_integers, unpack_bits, unpack_integers
from anqs_dist.kernels.couplings import (
    Couplings,
    Draw,
    FrozenRatios,
    draw_plainly,
    pad_orbitals,
    prepare_operator,
)
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.tables import make_string_tables
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)


def prepare(integrals, determinants, scale, screening, *, copies=1, guess=0.3):
    """Return an operator, particles, arbitrary guesses and a draw."""
    tables, norb, rng = make_string_tables(integrals), integrals.norb, np.random.default_rng(0)
    particles = pack_integers(determinants, 2 * norb) ^ tables.complement
    free = 1 - unpack_bits(particles, 2 * norb).reshape(-1, 1, norb, 2).swapaxes(2, 3)
    singles = np.zeros((len(particles), 2 * norb - int(free[0].sum()), 2, pad_orbitals(norb)), np.float32)
    singles[..., :norb] = guess * free * rng.normal(size=singles[..., :norb].shape)
    pairs, exponents = (
        np.ones((2 * norb, *singles.shape[2:]), np.float32),
        rng.normal(size=(2 * norb,) * 2) / 9,
    )
    pairs[..., :norb] = np.exp(exponents + exponents.T).reshape(-1, norb, 2).swapaxes(1, 2)
    count = copies * len(particles)
    return (
        prepare_operator(tables.h1, tables.eri, np.linspace(1, 2, norb), screening),
        np.tile(particles, (copies, 1)),
        FrozenRatios(np.tile(singles, (copies, 1, 1, 1)), pairs),
        Draw(rng.integers(2**64, size=count, dtype=np.uint64), np.full(count, scale), 0.5, 0.2, 0.1),
    )


def draw_on(device, operator, particles, frozen, draw):
    put = device.xp.asarray
    given = (put(particles), FrozenRatios(*map(put, frozen)), Draw(*map(put, draw[:2]), *draw[2:]))
    return Couplings(*map(device.to_host, device.make_coupling_sampler(operator)(*given)))


def add_up(integrals, determinants, couplings):
    """Return the matrix whose mean should be the Hamiltonian's, off its diagonal."""
    places, size = {each: place for place, each in enumerate(determinants)}, len(determinants)
    reached = unpack_integers(couplings.reached ^ make_string_tables(integrals).complement)
    found = np.zeros((size, size + 1))
    values = couplings.signs * couplings.elements / couplings.probabilities
    np.add.at(found, (couplings.sources % size, [places.get(each, size) for each in reached]), values)
    return found[:, :size]


def build_off_diagonal(integrals, determinants):
    matrix = build_dense_matrix(integrals, determinants)
    return matrix - np.diag(np.diag(matrix))


@pytest.mark.parametrize(
    ("norb", "nelec"), [(5, (2, 2)), (5, (3, 1)), (5, (4, 3)), (5, (2, 0)), (34, (2, 1)), (66, (1, 1))]
)
def test_all_couplings_make_the_dense_matrix(norb, nelec):
    integrals = make_random_integrals(norb, nelec, eightfold=False)
    determinants = list_determinants(5, nelec) if norb == 5 else draw_connected_determinants(norb, nelec, 30)
    couplings = draw_on(CpuDevice(), *prepare(integrals, determinants, 1e12, 0.0))
    expected = build_off_diagonal(integrals, determinants)
    np.testing.assert_allclose(add_up(integrals, determinants, couplings), expected, atol=1e-5)
    sums = np.bincount(couplings.sources, couplings.elements * couplings.guesses)
    np.testing.assert_allclose(couplings.sums[:, 0], sums, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("screening", [0.0, 1.0])
def test_the_mean_of_few_couplings_is_the_dense_matrix(screening):
    integrals, determinants = make_random_integrals(4, (2, 1)), list_determinants(4, (2, 1))
    problem = prepare(integrals, determinants, 2.0, screening, copies=8000)
    couplings, exact = (
        draw_on(CpuDevice(), *each) for each in (problem, prepare(integrals, determinants, 1e12, 0.0))
    )
    assert len(couplings.sources) < 0.6 * 8000 * len(exact.sources)
    assert problem[0].levels[..., 1:].any() == bool(screening)
    found = add_up(integrals, determinants, couplings) / 8000
    np.testing.assert_allclose(found, build_off_diagonal(integrals, determinants), atol=0.05)
    np.testing.assert_allclose(couplings.sums.reshape(8000, -1, 2).mean(axis=0), exact.sums, atol=0.01)


def check_same(found, expected):
    np.testing.assert_allclose(found.sums, expected.sums, rtol=1e-4, atol=1e-4)
    orders = [np.lexsort((*each.moves.T, each.sources)) for each in (found, expected)]
    assert len(orders[0]) > 10
    for got, wanted in zip(found[1:], expected[1:], strict=True):
        np.testing.assert_allclose(got[orders[0]], wanted[orders[1]], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(("norb", "nelec"), [(6, (5, 4)), (34, (2, 2))])
def test_the_kernel_draws_as_its_readable_twin(norb, nelec):
    problem = prepare(
        make_random_integrals(norb, nelec), draw_connected_determinants(norb, nelec, 5), 1.0, 1.0
    )
    check_same(draw_on(CpuDevice(), *problem), draw_plainly(*problem))


@pytest.mark.parametrize(("norb", "nelec"), [(6, (5, 4)), (34, (2, 2))])
def test_a_gpu_draws_the_same(cuda_device, norb, nelec):
    problem = prepare(
        make_random_integrals(norb, nelec), draw_connected_determinants(norb, nelec, 9), 1.0, 1.0
    )
    check_same(draw_on(cuda_device, *problem), draw_on(CpuDevice(), *problem))
