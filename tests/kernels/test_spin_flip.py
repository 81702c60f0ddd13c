import numpy as np
import pytest

from anqs_dist import Hamiltonian
from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels import spin_flip
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.external import HASHES, Terms
from anqs_dist.kernels.select import Searches
from tests import dense
from tests.kernels.matrices import gather_matrix, sum_external


@pytest.fixture(params=["cpu", "cuda"])
def device(request, cuda_device):
    return cuda_device if request.param == "cuda" else CpuDevice()


def make_basis(determinants, n_qubits):
    """Return the folded determinants, all their images, and the functions as columns over those."""
    packed = pack_integers(determinants, n_qubits)
    folded = spin_flip.fold(Terms(packed, np.ones(len(packed))), np).determinants
    columns = [spin_flip.unfold(Terms(folded, unit), np) for unit in np.eye(len(folded))]
    images = unpack_integers(columns[0].determinants)
    return unpack_integers(folded), images, np.array([column.values for column in columns]).T


def test_the_functions_are_orthonormal_and_hold_exactly_the_even_spins():
    _, images, basis = make_basis(dense.list_determinants(4, (2, 2)), 8)
    searches = Searches(Hamiltonian.build(dense.make_random_integrals(4, (2, 2))), CpuDevice())
    spin = gather_matrix(CpuDevice(), searches.spin, images, 8)
    np.testing.assert_allclose(basis.T @ basis, np.eye(21), atol=1e-14)
    np.testing.assert_allclose(np.linalg.eigvalsh(basis.T @ spin @ basis), [0] * 20 + [6], atol=1e-12)


@pytest.mark.parametrize(
    ("norb", "count", "pairs"),
    [
        (5, 2, "strings"),
        (5, 3, "strings"),
        (3, 1, "strings"),
        (34, 2, "strings"),
        (66, 2, "strings"),
        (4, 2, "terms"),
    ],
)
def test_folded_matrices_equal_the_projected_dense_ones(device, norb, count, pairs):
    integrals = dense.make_random_integrals(norb, (count, count), eightfold=False)
    drawn = dense.draw_connected_determinants(norb, (count, count), 40)
    folded, images, basis = make_basis(
        dense.list_determinants(norb, (count, count)) if norb < 6 else drawn, 2 * norb
    )
    searches = Searches(Hamiltonian.build(integrals), device, pairs)
    for search, whole in (
        (searches.fold().pairs, dense.build_dense_matrix(integrals, images)),
        (searches.fold().spin, gather_matrix(device, searches.spin, images, 2 * norb)),
    ):
        for parts in (1, 3):
            found = gather_matrix(device, search, folded, 2 * norb, parts=parts)
            np.testing.assert_allclose(found, basis.T @ whole @ basis, atol=1e-11)


@pytest.mark.parametrize("count", [2, 3])
def test_folded_external_sums_equal_the_dense_product(device, count):
    integrals, rng = dense.make_random_integrals(5, (count, count)), np.random.default_rng(0)
    folded, images, basis = make_basis(dense.list_determinants(5, (count, count)), 10)
    inside, coefficients = np.r_[0, 1, 2, 20:25], rng.normal(size=8)
    sums = (basis.T @ dense.build_dense_matrix(integrals, images) @ basis)[:, inside] @ coefficients
    search = Searches(Hamiltonian.build(integrals), device).fold().external
    problem = (device, search, [folded[row] for row in inside], coefficients, 10)
    first, second = (
        sum_external(*problem, hashes=part) for part in (range(HASHES // 2), range(HASHES // 2, HASHES))
    )
    assert first and second and not first.keys() & second.keys()
    sums[inside] = 0
    np.testing.assert_allclose([(first | second).get(each, 0) for each in folded], sums, atol=1e-12)
