import numpy as np
import pytest

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels.couplings import list_doubles, prepare_operator
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.tables import make_string_tables
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)


def draw(device, integrals, determinants, threshold, *, spectators=True, unevenness=1.0):
    """Return the couplings on the host, with the determinants that they reach as integers."""
    tables, n_qubits = make_string_tables(integrals), 2 * integrals.norb
    singles = (tables.h1, tables.same_spin, tables.other_spin)[: 3 if spectators else 1]
    appeals = np.linspace(1, unevenness, integrals.norb)
    operator = prepare_operator(
        threshold, appeals, singles=singles, doubles=list_doubles(tables)[: 3 * spectators]
    )
    particles = pack_integers(determinants, n_qubits) ^ tables.complement
    keys = np.random.default_rng(0).integers(2**64, size=len(particles), dtype=np.uint64)
    sampler = device.make_coupling_sampler(operator, n_qubits, int(np.bitwise_count(particles[0]).sum()))
    sources, reached, weights, hops = map(device.to_host, sampler(*map(device.xp.asarray, (particles, keys))))
    return sources, unpack_integers(reached ^ tables.complement), weights, hops


@pytest.mark.parametrize("nelec", [(2, 2), (3, 1), (4, 3), (2, 0)])
@pytest.mark.parametrize(("threshold", "copies"), [(1e-9, 1), (1.0, 1500)])
def test_the_mean_is_the_dense_matrix(nelec, threshold, copies):
    integrals, determinants = make_random_integrals(5, nelec, eightfold=False), list_determinants(5, nelec)
    sources, reached, weights, _ = draw(CpuDevice(), integrals, determinants * copies, threshold)
    places, found = (
        {each: place for place, each in enumerate(determinants)},
        np.zeros((len(determinants),) * 2),
    )
    np.add.at(found, (sources % len(determinants), [places[each] for each in reached]), weights / copies)
    expected = build_dense_matrix(integrals, determinants)
    np.fill_diagonal(expected, 0)
    chances = np.minimum(1, abs(expected) / threshold)
    errors = threshold * np.sqrt(chances * (1 - chances) / copies)
    assert (abs(found - expected) < 5 * errors + 3 * threshold / copies + 1e-12).all()
    assert len(weights) == pytest.approx(copies * chances.sum(), rel=0.01)


def test_a_guess_at_the_amplitudes_shifts_the_draws_but_not_the_mean():
    integrals, determinants = make_random_integrals(4, (2, 1)), list_determinants(4, (2, 1))
    sources, reached, weights, _ = draw(CpuDevice(), integrals, determinants * 6000, 1.0, unevenness=2.0)
    places, (found, counts) = (
        (sources % 24, [determinants.index(each) for each in reached]),
        np.zeros((2, 24, 24)),
    )
    np.add.at(found, places, weights / 6000)
    np.add.at(counts, places, 1)
    expected = build_dense_matrix(integrals, determinants)
    np.testing.assert_allclose(found, expected - np.diag(np.diag(expected)), atol=0.05)
    assert np.triu(counts).sum() > 1.2 * np.tril(counts).sum()


def test_signs_hold_across_words():
    integrals, determinants = make_random_integrals(34, (2, 1)), draw_connected_determinants(34, (2, 1), 60)
    sources, reached, weights, _ = draw(CpuDevice(), integrals, determinants, 1e-9)
    found, places = np.zeros((60, 60)), {each: place for place, each in enumerate(determinants)}
    for source, target, weight in zip(sources, reached, weights, strict=True):
        if target in places:
            found[source, places[target]] = weight
    expected = build_dense_matrix(integrals, determinants)
    np.testing.assert_allclose(found, expected - np.diag(np.diag(expected)), atol=1e-12)


@pytest.mark.parametrize(("norb", "nelec"), [(6, (5, 4)), (34, (2, 2))])
@pytest.mark.parametrize("spectators", [True, False])
def test_a_gpu_draws_the_same(cuda_device, norb, nelec, spectators):
    problem = (make_random_integrals(norb, nelec), draw_connected_determinants(norb, nelec, 12), 2.0)
    on_gpu, on_cpu = (
        sorted(zip(*draw(device, *problem, spectators=spectators, unevenness=2.0), strict=True))
        for device in (cuda_device, CpuDevice())
    )
    assert [(*each[:2], each[3]) for each in on_gpu] == [(*each[:2], each[3]) for each in on_cpu]
    np.testing.assert_allclose([each[2] for each in on_gpu], [each[2] for each in on_cpu], rtol=1e-6)
