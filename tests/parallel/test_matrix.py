import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist import Hamiltonian
from anqs_dist.bits import pack_integers
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.spin import SpinSearch
from anqs_dist.parallel import worker as worker_module
from anqs_dist.parallel.halo import plan_routes
from anqs_dist.parallel.matrix import ShardedMatrix
from tests import dense
from tests.parallel.groups import cut_unevenly, run_together


def check_product(integrals, determinants, size, *, penalty, **options):
    n_qubits, count = 2 * integrals.norb, len(determinants)
    packed, pieces = pack_integers(determinants, n_qubits), cut_unevenly(count, size)
    vector = np.random.default_rng(0).normal(size=(count, 2)) @ [1, 1j]
    vector /= np.linalg.norm(vector)

    def step(worker):
        own = pieces[worker.group.rank]
        matrix = ShardedMatrix(worker, packed[own], count, penalty=penalty)
        found = matrix.expect(3 * vector[own])
        return found.product, found.energy, found.s_squared, matrix.multiply(found.vector)

    found = run_together(size, step, Hamiltonian.build(integrals), **options)
    products, energies, spins, again = zip(*found, strict=True)
    by_energy = dense.build_dense_matrix(integrals, determinants) @ vector
    by_spin = dense.assemble_matrix(SpinSearch(np), determinants, n_qubits, [Share()]) @ vector
    for product in (products, again):
        np.testing.assert_allclose(np.concatenate(product), by_energy + (penalty or 0) * by_spin, atol=1e-10)
    assert energies == pytest.approx([np.vdot(vector, by_energy).real] * size, abs=1e-10)
    assert spins == pytest.approx([None if penalty is None else np.vdot(vector, by_spin).real] * size)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.data(), st.integers(1, 5), st.integers(1, 7), st.sampled_from([None, 0.0, 0.3]))
def test_any_determinants_on_any_number_of_workers(data, norb, size, penalty):
    nelec = data.draw(st.tuples(st.integers(0, norb), st.integers(0, norb)))
    everything = data.draw(st.permutations(dense.list_determinants(norb, nelec)))
    determinants = everything[: data.draw(st.integers(1, len(everything)))]
    check_product(dense.make_random_integrals(norb, nelec), determinants, size, penalty=penalty)


@pytest.mark.parametrize(("norb", "nelec"), [(34, (5, 4)), (34, (30, 29)), (66, (9, 7))])
def test_threads_within_workers_across_word_boundaries(monkeypatch, norb, nelec):
    monkeypatch.setattr(worker_module, "DETERMINANTS_PER_THREAD", 1)
    determinants = dense.draw_connected_determinants(norb, nelec, 40)
    check_product(dense.make_random_integrals(norb, nelec), determinants, 3, penalty=0.3, threads=2)


@pytest.mark.parametrize("pairs", ["terms", "batch", "trie"])
def test_the_papers_searches(pairs):
    determinants = dense.list_determinants(4, (2, 2))[::-1]
    check_product(dense.make_random_integrals(4, (2, 2)), determinants, 3, penalty=0.3, pairs=pairs)


def test_a_determinant_goes_to_few_of_many_workers():
    hamiltonian = Hamiltonian.build(dense.make_random_integrals(20, (2, 2)))
    packed, size = pack_integers(dense.list_determinants(20, (2, 2)), 40), 32

    def count_receivers(worker):
        return plan_routes(
            worker.group, worker.searches.pairs, packed[worker.group.rank :: size], size
        ).marks.sum()

    # Each has four tasks, and a task that is cut has two owners.
    assert sum(run_together(size, count_receivers, hamiltonian)) < 8 * len(packed)
