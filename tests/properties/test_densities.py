import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.bits import pack_integers
from anqs_dist.parallel.coordinator import Coordinator
from anqs_dist.parallel.pool import LocalPool
from anqs_dist.parallel.worker import Worker
from anqs_dist.properties.densities import DensityMatrices
from tests.dense import (
    build_dense_matrix,
    draw_connected_determinants,
    list_determinants,
    make_random_integrals,
)
from tests.parallel.groups import make_coordinator


def draw_vector(count, seed, *, is_complex):
    rng = np.random.default_rng(seed)
    vector = rng.normal(size=count) + (1j * rng.normal(size=count) if is_complex else 0)
    return vector / np.linalg.norm(vector)


def annihilate(determinants, vector, norb, spins):
    """Return the mean of (a_q a_p)^+ a_s a_r at [p, q, r, s], or its like for one electron."""
    residues = {}
    for determinant, coefficient in zip(determinants, vector, strict=True):
        occupied = [[p for p in range(norb) if determinant >> 2 * p + spin & 1] for spin in spins]
        for orbitals in itertools.product(*occupied):
            left, value = determinant, coefficient
            for qubit in (2 * p + spin for p, spin in zip(orbitals, spins, strict=True)):
                value *= (left >> qubit & 1) * (-1) ** (left % (1 << qubit)).bit_count()
                left ^= 1 << qubit
            residues.setdefault(left, []).append((orbitals, value))
    matrix = np.zeros((norb,) * 2 * len(spins), vector.dtype)
    for entries in residues.values():
        for (bra, left), (ket, right) in itertools.product(entries, repeat=2):
            matrix[bra + ket] += np.conj(left) * right
    return matrix


def check_against_ladder_operators(coordinator, determinants, vector, norb):
    densities = DensityMatrices.on_coordinator(
        coordinator, pack_integers(determinants, 2 * norb), vector, norb
    )
    for spin, dm1 in enumerate(densities.make_rdm1s()):
        assert np.abs(dm1 - annihilate(determinants, vector, norb, [spin]).T).max() < 1e-12
    for spins, dm2 in zip([(0, 0), (0, 1), (1, 1)], densities.make_rdm2s(), strict=True):
        assert np.abs(dm2 - annihilate(determinants, vector, norb, spins).transpose(0, 2, 1, 3)).max() < 1e-12


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.data(), st.integers(1, 5), st.booleans(), st.integers(1, 4))
def test_any_subset_of_determinants_matches_ladder_operators(data, norb, is_complex, workers):
    nelec = data.draw(st.tuples(st.integers(0, norb), st.integers(0, norb)))
    everything = data.draw(st.permutations(list_determinants(norb, nelec)))
    determinants = everything[: data.draw(st.integers(1, len(everything)))]
    check_against_ladder_operators(
        make_coordinator(workers),
        determinants,
        draw_vector(len(determinants), 0, is_complex=is_complex),
        norb,
    )


@pytest.mark.parametrize("nelec", [(6, 5), (30, 28)])
def test_electrons_and_holes_cross_word_boundaries(nelec):
    determinants = draw_connected_determinants(35, nelec, 40)
    check_against_ladder_operators(
        make_coordinator(3), determinants, draw_vector(len(determinants), 1, is_complex=True), 35
    )


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize(("norb", "nelec"), [(4, (1, 0)), (5, (3, 2)), (5, (4, 3)), (33, (3, 2))])
@pytest.mark.parametrize("is_complex", [False, True])
def test_on_a_gpu(cuda_device, norb, nelec, is_complex):
    determinants = draw_connected_determinants(norb, nelec, 60)
    vector = draw_vector(len(determinants), 4, is_complex=is_complex)
    check_against_ladder_operators(
        Coordinator(LocalPool(Worker(cuda_device, 1)), threads=1), determinants, vector, norb
    )


def test_strings_longer_than_a_word_match_ladder_operators():
    determinants = draw_connected_determinants(70, (30, 20), 60)
    vector = draw_vector(len(determinants), 2, is_complex=False)
    found = DensityMatrices.on_coordinator(
        make_coordinator(2), pack_integers(determinants, 140), vector, 70
    ).make_rdm1s()
    for spin, dm1 in enumerate(found):
        np.testing.assert_allclose(dm1, annihilate(determinants, vector, 70, [spin]).T, atol=1e-12)


@pytest.mark.parametrize("nelec", [(3, 2), (5, 4)])
def test_a_truncated_complex_state_reproduces_its_energy(nelec):
    integrals = make_random_integrals(7, nelec, eightfold=False)
    determinants = list_determinants(7, nelec)[::7]
    vector = draw_vector(len(determinants), 3, is_complex=True)
    dm1, dm2 = DensityMatrices.on_coordinator(
        make_coordinator(1), pack_integers(determinants, 14), vector, 7
    ).make_rdm12()
    energy = integrals.core_energy + np.einsum("pq,qp", integrals.h1, dm1) + np.vdot(integrals.eri, dm2) / 2
    assert energy == pytest.approx(
        vector.conj() @ build_dense_matrix(integrals, determinants) @ vector, abs=1e-11
    )
