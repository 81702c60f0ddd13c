import numpy as np
import pytest

from anqs_dist.bits import pack_integers
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.partition import Partition, count_slots
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)
from tests.kernels.matrices import gather_matrix


def check_against_dense(device, integrals, determinants, *, parts=1, search=None):
    search = search or device.make_strings_search(integrals)
    matrix = gather_matrix(device, search, determinants, 2 * integrals.norb, parts=parts)
    np.testing.assert_allclose(matrix, build_dense_matrix(integrals, determinants), rtol=0, atol=1e-10)


@pytest.mark.parametrize("nelec", [(0, 0), (1, 0), (1, 1), (0, 3), (2, 2), (3, 2), (4, 3), (5, 4), (5, 5)])
def test_whole_sectors(cuda_device, nelec):
    integrals = make_random_integrals(5, nelec, eightfold=False)
    check_against_dense(cuda_device, integrals, list_determinants(5, nelec), parts=3)


@pytest.mark.parametrize(("norb", "nelec"), [(6, (3, 2)), (6, (5, 4)), (5, (0, 2)), (34, (4, 3))])
def test_a_share_needs_only_the_determinants_that_are_marked_for_it(cuda_device, norb, nelec):
    integrals, xp, parts = make_random_integrals(norb, nelec), cuda_device.xp, 5
    determinants = (
        list_determinants(norb, nelec) if norb < 9 else draw_connected_determinants(norb, nelec, 99)
    )
    search, packed = (
        cuda_device.make_strings_search(integrals),
        xp.asarray(pack_integers(determinants, 2 * norb)),
    )
    slots = search.list_slots(packed, count_slots(parts))
    sizes = np.bincount(cuda_device.to_host(slots).ravel(), minlength=count_slots(parts))
    partition = Partition.balance(sizes, parts)
    marks = cuda_device.to_host(partition.mark_receivers(slots, parts, xp))
    matrix = build_dense_matrix(integrals, determinants)
    for share in Share().split(parts):
        needed = np.flatnonzero(marks[:, share.part])
        for pairs in search.pairs(search.index(packed[xp.asarray(needed)], partition), share):
            rows, cols, values = map(cuda_device.to_host, pairs)
            np.subtract.at(matrix, (needed[rows], needed[cols]), values)
            np.subtract.at(matrix, (needed[cols], needed[rows]), values)
    np.testing.assert_allclose(matrix, np.diag(matrix.diagonal()), rtol=0, atol=1e-10)
    assert not marks.all() or not nelec[0]  # With no spin-up electron, all determinants share one task.


def test_a_batch_may_mix_electron_counts(cuda_device):
    check_against_dense(cuda_device, make_random_integrals(3, (2, 2), eightfold=False), list(range(64)))


@pytest.mark.parametrize(("norb", "nelec"), [(32, (4, 3)), (35, (4, 4)), (34, (31, 32))])
def test_word_boundaries(cuda_device, norb, nelec):
    determinants = draw_connected_determinants(norb, nelec, 40 if nelec[0] > 9 else 200)
    check_against_dense(cuda_device, make_random_integrals(norb, nelec, eightfold=False), determinants)


@pytest.mark.usefixtures("small_chunks")
def test_chunks_are_bounded_even_within_one_bucket(cuda_device):
    for norb, nelec in ((7, (1, 1)), (6, (3, 2))):
        integrals, determinants = make_random_integrals(norb, nelec), list_determinants(norb, nelec)
        check_against_dense(cuda_device, integrals, determinants, parts=2)
        search = cuda_device.make_strings_search(integrals)
        index = search.index(cuda_device.xp.asarray(pack_integers(determinants, 2 * norb)))
        assert max(len(pairs.rows) for pairs in search.pairs(index, Share())) <= 500


def test_colliding_hashes_change_nothing(cuda_device, monkeypatch):
    integrals = make_random_integrals(5, (3, 2))
    search = cuda_device.make_strings_search(integrals)
    index = search.index
    monkeypatch.setattr(search, "index", lambda determinants: index(determinants)._replace(row_bits=61))
    check_against_dense(cuda_device, integrals, list_determinants(5, (3, 2)), parts=3, search=search)


def test_an_empty_batch(cuda_device):
    check_against_dense(cuda_device, make_random_integrals(2, (1, 1)), [])
