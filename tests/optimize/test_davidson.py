import numpy as np
import pytest

from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.optimize.davidson import Guess, find_lowest_eigenpair
from anqs_dist.parallel.group import Group
from tests.parallel.groups import cut_unevenly, run_together


def guess(matrix, start, own=slice(None)):
    product = matrix @ start
    return Guess(start[own], product[own], np.vdot(start, start).real, np.vdot(start, product).real)


@pytest.mark.parametrize("size", [1, 2, 3, 13, 200])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_against_a_dense_solver(size, imaginary):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) + imaginary * rng.normal(size=(size, size))
    matrix = 0.2 * (matrix + matrix.conj().T) + np.diag(np.linspace(0, 10, size))
    start = rng.normal(size=size).astype(matrix.dtype)
    problem = (Group(CpuDevice()), matrix.__matmul__, matrix.diagonal().real, guess(matrix, start))
    found = find_lowest_eigenpair(*problem, tolerance=1e-8)
    assert found.converged
    assert found.value == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-11)
    np.testing.assert_allclose(matrix @ found.vector, found.value * found.vector, atol=1e-7)
    values = [find_lowest_eigenpair(*problem, max_products=count).value for count in range(4)]
    assert (np.diff([*values, found.value]) < 1e-11).all()


@pytest.mark.parametrize("workers", [2, 5])
def test_workers_that_hold_slices_find_the_same_pair(workers):
    matrix = np.random.default_rng(0).normal(size=(60, 60))
    matrix, start, pieces = matrix + matrix.T, np.ones(60), cut_unevenly(60, workers)
    counts = [piece.stop - piece.start for piece in pieces]

    def step(worker):
        group, own = worker.group, pieces[worker.group.rank]
        slices = (matrix.diagonal()[own].copy(), guess(matrix, start, own))
        return find_lowest_eigenpair(
            group, lambda vector: matrix[own] @ group.concatenate(vector, counts), *slices
        )

    values, vectors, converged = zip(*run_together(workers, step), strict=True)
    exact_values, exact_vectors = np.linalg.eigh(matrix)
    assert all(converged) and len(set(values)) == 1
    assert values[0] == pytest.approx(exact_values[0], abs=1e-10)
    assert abs(np.concatenate(vectors) @ exact_vectors[:, 0]) == pytest.approx(1, abs=1e-10)


def test_a_diagonal_matrix_whose_preconditioner_is_exact():
    diagonal, start = np.arange(6.0), np.ones(6)
    found = find_lowest_eigenpair(
        Group(CpuDevice()), lambda vector: diagonal * vector, diagonal, guess(np.diag(diagonal), start)
    )
    assert found.value == pytest.approx(0, abs=1e-10)
