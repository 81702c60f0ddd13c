import numpy as np
import pytest

from tests.parallel.groups import cut_unevenly, run_together

each_size = pytest.mark.parametrize("size", [1, 2, 3, 8])


@each_size
@pytest.mark.parametrize("shape", [(), (0,), (5,), (3, 2), (401, 499)])
@pytest.mark.parametrize("dtype", [np.int32, np.float64, np.complex128])
def test_every_worker_gets_the_same_bits_of_a_sum(size, shape, dtype):
    parts = (100 * np.random.default_rng(0).normal(size=(size, *shape))).astype(dtype)
    first, *others = run_together(size, lambda worker: worker.group.add(parts[worker.group.rank]))
    assert np.shape(first) == shape
    np.testing.assert_allclose(first, parts.sum(axis=0), atol=1e-10)
    assert all(other.tobytes() == first.tobytes() for other in others)


@each_size
def test_uneven_pieces_are_reduced_and_gathered(size):
    vectors, pieces = np.random.default_rng(0).normal(size=(size, 6)), cut_unevenly(6, size)
    counts = [piece.stop - piece.start for piece in pieces]

    def step(worker):
        own = worker.group.reduce_scatter(vectors[worker.group.rank], counts)
        return own, worker.group.concatenate(own, counts), worker.group.bytes_sent

    for piece, count, (own, whole, sent) in zip(pieces, counts, run_together(size, step), strict=True):
        np.testing.assert_allclose(whole, vectors.sum(axis=0), atol=1e-14)
        np.testing.assert_array_equal(own, whole[piece])
        assert sent == 8 * (6 - count + count * (size - 1))


@each_size
def test_a_swap_transposes_a_table(size):
    table = np.arange(2 * size * size).reshape(size, size, 2)
    found = run_together(size, lambda worker: worker.group.swap(table[worker.group.rank]))
    np.testing.assert_array_equal(found, table.swapaxes(0, 1))
