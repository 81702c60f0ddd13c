import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.pauli import tabulate_terms
from anqs_dist.hamiltonian.qubits.jordan_wigner import transform_integrals
from anqs_dist.kernels.cpu.device import CpuDevice
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.paper import BatchSearch, TermsSearch, TrieSearch, choose_search
from tests.dense import list_determinants, make_random_integrals
from tests.kernels.matrices import gather_matrix
from tests.paulis import TOY_TERMS, build_pauli_matrix, draw_terms

each_search = pytest.mark.parametrize("search", [TermsSearch, BatchSearch, TrieSearch])


def check_against_dense(device, search, terms, determinants, *, parts, qubits=range(6)):
    """Compare with Kronecker products, after spreading the six qubits over ``qubits``."""
    expected = build_pauli_matrix(terms, 6)[np.ix_(determinants, determinants)]
    spread = {
        tuple((qubits[q], letter) for q, letter in factors): weight for factors, weight in terms.items()
    }
    moved = [sum((int(each) >> q & 1) << qubits[q] for q in range(6)) for each in determinants]
    table = tabulate_terms(spread, max(qubits) + 1)
    matrix = gather_matrix(device, search(table, device), moved, table.n_qubits, parts=parts)
    np.testing.assert_allclose(matrix, expected, rtol=0, atol=1e-12)


@each_search
def test_the_papers_worked_example(search):
    determinants = [int(text[::-1], 2) for text in ("1100", "1001", "0110")]  # It writes qubit 0 leftmost.
    matrix = gather_matrix(CpuDevice(), search(tabulate_terms(TOY_TERMS, 4), CpuDevice()), determinants, 4)
    amplitudes = np.array([2, 1, -1])
    np.testing.assert_allclose(matrix @ amplitudes / amplitudes, [0.8, 0.6, 1.4], rtol=0, atol=1e-14)


@each_search
@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.integers(1, 30), st.lists(st.integers(0, 63), unique=True, min_size=1), st.integers(1, 5))
def test_complex_pauli_sums_equal_dense_matrices(search, n_terms, determinants, parts):
    check_against_dense(CpuDevice(), search, draw_terms(6, n_terms, seed=n_terms), determinants, parts=parts)


@each_search
@pytest.mark.parametrize("terms", [{((0, "Z"),): 1.0}, {((1, "Y"),): 1.0}], ids=["diagonal", "off-diagonal"])
def test_either_part_may_be_missing(search, terms, cuda_device):
    check_against_dense(cuda_device, search, terms, [0, 2, 5], parts=4)


@each_search
@pytest.mark.usefixtures("small_chunks")
def test_many_words_and_chunks_on_a_gpu(search, cuda_device):
    determinants = np.random.default_rng(0).permutation(64)[:50]
    terms = draw_terms(6, 200, seed=1)
    check_against_dense(cuda_device, search, terms, determinants, parts=2, qubits=[0, 63, 64, 127, 128, 130])


@each_search
def test_shares_are_balanced(search):
    searcher = search(transform_integrals(make_random_integrals(6, (3, 3))), CpuDevice())
    index = searcher.index(pack_integers(list_determinants(6, (3, 3)), 12))
    counts = [sum(len(pairs.rows) for pairs in searcher.pairs(index, share)) for share in Share().split(3)]
    assert max(counts) < 1.05 * min(counts)


@pytest.mark.usefixtures("small_chunks")
def test_couplings_reach_beyond_the_batch(cuda_device):
    terms, determinants, xp = draw_terms(6, 100, seed=2), list(range(0, 64, 3)), cuda_device.xp
    expected = build_pauli_matrix(terms, 6)
    np.fill_diagonal(expected, 0)
    matrix = np.zeros((len(determinants), 64), dtype=complex)
    search = TermsSearch(tabulate_terms(terms, 6), cuda_device)
    for chunk in search.iterate_couplings(xp.asarray(pack_integers(determinants, 6))):
        rows, coupled, values = map(cuda_device.to_host, chunk)
        assert len(rows) <= 500
        np.add.at(matrix, (rows, coupled[:, 0]), values)
    np.testing.assert_allclose(matrix, expected[determinants], rtol=0, atol=1e-12)


def test_cancelled_terms_couple_nothing():
    determinants = list_determinants(5, (3, 2))
    search = TermsSearch(transform_integrals(make_random_integrals(5, (3, 2), eightfold=False)), CpuDevice())
    for _, coupled, _ in search.iterate_couplings(pack_integers(determinants, 10)):
        assert set(coupled[:, 0].tolist()) <= set(determinants)


def test_the_choice_follows_the_sizes():
    few, many = tabulate_terms(TOY_TERMS, 4), transform_integrals(make_random_integrals(10, (1, 1)))
    choices = [choose_search(table, size) for table, size in ((few, 16), (many, 100), (many, 100_000))]
    assert choices == ["terms", "batch", "trie"]
