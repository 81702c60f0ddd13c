import numpy as np
import pytest

import anqs_dist as anqs
from anqs_dist.bits import pack_integers
from tests import dense


@pytest.mark.parametrize(("norb", "nelec"), [(4, (3, 2)), (33, (4, 3))])
@pytest.mark.parametrize(("imaginary", "threads"), [(0, 1), (1j, 3)])
def test_against_a_dense_matrix(norb, nelec, imaginary, threads):
    integrals, rng = dense.make_random_integrals(norb, nelec), np.random.default_rng(0)
    hamiltonian = anqs.Hamiltonian.from_integrals(integrals.h1, integrals.eri, nelec, integrals.core_energy)
    determinants = dense.draw_connected_determinants(norb, nelec, 24)
    psi = rng.normal(size=len(determinants)) + imaginary * rng.normal(size=len(determinants))
    found = anqs.local_energies(hamiltonian, pack_integers(determinants, 2 * norb), psi, threads=threads)
    np.testing.assert_allclose(
        found, dense.build_dense_matrix(integrals, determinants) @ psi / psi, atol=1e-10, rtol=0
    )


@pytest.mark.parametrize(
    ("determinants", "amplitudes", "options", "cause"),
    [
        ([[3], [3]], [1, 1], {}, "twice"),
        ([3, 12], [1, 1], {}, "shape"),
        ([[3.0]], [1], {}, "uint64"),
        ([[16]], [1], {}, "beyond"),
        ([[3], [12]], [1], {}, "amplitudes"),
        ([[3], [12]], [1, 0], {}, "zero"),
        ([[3]], [1], {"pairs": "fast"}, "pairs"),
        ([[3]], [1], {"threads": 0}, "threads"),
    ],
)
def test_bad_arguments(determinants, amplitudes, options, cause):
    hamiltonian = anqs.Hamiltonian.build(dense.make_random_integrals(2, (1, 1)))
    with pytest.raises(anqs.InputError, match=cause):
        anqs.local_energies(hamiltonian, determinants, amplitudes, **options)
