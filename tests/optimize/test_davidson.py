import numpy as np
import pytest

from anqs_dist.optimize.davidson import find_lowest_eigenpair


@pytest.mark.parametrize("size", [1, 2, 3, 13, 200])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_against_a_dense_solver(size, imaginary):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) + imaginary * rng.normal(size=(size, size))
    matrix = 0.2 * (matrix + matrix.conj().T) + np.diag(np.linspace(0, 10, size))
    start = rng.normal(size=size).astype(matrix.dtype)
    problem = (matrix.__matmul__, matrix.diagonal().real, start, matrix @ start)
    found = find_lowest_eigenpair(*problem, tolerance=1e-8)
    assert found.converged
    assert found.value == pytest.approx(np.linalg.eigvalsh(matrix)[0], abs=1e-11)
    np.testing.assert_allclose(matrix @ found.vector, found.value * found.vector, atol=1e-7)
    values = [find_lowest_eigenpair(*problem, max_products=count).value for count in range(4)]
    assert (np.diff([*values, found.value]) < 1e-11).all()


def test_a_diagonal_matrix_whose_preconditioner_is_exact():
    diagonal, start = np.arange(6.0), np.ones(6)
    found = find_lowest_eigenpair(lambda vector: diagonal * vector, diagonal, start, diagonal * start)
    assert found.value == pytest.approx(0, abs=1e-10)
