import numpy as np
import openfermion
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from anqs_dist.kernels.cpu import search
from anqs_dist.kernels.cpu.search import StringsSearch
from anqs_dist.kernels.cpu.spin import CpuSpinSearch
from anqs_dist.kernels.pairs import Share
from anqs_dist.kernels.spin import SpinSearch
from tests import dense


def check(integrals, determinants, parts=1):
    found = dense.assemble_matrix(
        StringsSearch(integrals), determinants, 2 * integrals.norb, Share().split(parts)
    )
    np.testing.assert_allclose(found, dense.build_dense_matrix(integrals, determinants), atol=1e-10, rtol=0)


def restrict(operator, n_qubits, determinants):
    """OpenFermion's matrix, whose qubit 0 is the highest bit."""
    positions = [int(f"{determinant:0{n_qubits}b}"[::-1], 2) for determinant in determinants]
    return openfermion.get_sparse_operator(operator, n_qubits).toarray()[np.ix_(positions, positions)]


def test_the_dense_answer_is_openfermions():
    integrals = dense.make_random_integrals(3, (2, 1))
    one, two = openfermion.chem.molecular_data.spinorb_from_spatial(
        integrals.h1, integrals.eri.transpose(0, 2, 3, 1)
    )
    operator = openfermion.InteractionOperator(integrals.core_energy, one, two / 2)
    determinants = list(range(64))
    np.testing.assert_allclose(
        dense.build_dense_matrix(integrals, determinants), restrict(operator, 6, determinants), atol=1e-10
    )


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.data(), st.integers(1, 5), st.integers(1, 5), st.booleans())
def test_any_determinants_in_any_number_of_shares(data, norb, parts, eightfold):
    nelec = data.draw(st.tuples(st.integers(0, norb), st.integers(0, norb)))
    strays = data.draw(st.sets(st.integers(0, 4**norb - 1), max_size=20))
    determinants = data.draw(st.permutations(sorted({*dense.list_determinants(norb, nelec), *strays})))
    check(dense.make_random_integrals(norb, nelec, eightfold=eightfold), determinants, parts)


@pytest.mark.parametrize(
    ("norb", "nelec"), [(32, (5, 4)), (33, (6, 6)), (34, (30, 29)), (64, (40, 3)), (66, (9, 7))]
)
def test_across_word_boundaries(norb, nelec):
    check(
        dense.make_random_integrals(norb, nelec), dense.draw_connected_determinants(norb, nelec, 40), parts=2
    )


@pytest.mark.parametrize("exchange", [0.0, 0.3])
def test_a_lattice_model_whose_doubles_may_vanish(exchange):
    integrals, sites = dense.make_random_integrals(4, (2, 2)), np.eye(4)
    integrals.eri[:] = np.einsum("pq,rs,pr->pqrs", sites, sites, integrals.h1)
    integrals.eri[0, 1, 1, 0] = integrals.eri[1, 0, 0, 1] = exchange
    assert StringsSearch(integrals).tables.has_doubles == bool(exchange)
    check(integrals, dense.list_determinants(4, (2, 2)))


@pytest.mark.parametrize("scan_factor", [0, 0.3, 12])
@pytest.mark.parametrize("parts", [1, 3])
def test_chunks_smaller_than_a_task_with_groups_scanned_or_sorted(monkeypatch, scan_factor, parts):
    monkeypatch.setattr(search, "SCAN_FACTOR", scan_factor)
    monkeypatch.setattr(search, "CHUNK_PAIRS", 7)
    check(dense.make_random_integrals(6, (3, 2)), dense.list_determinants(6, (3, 2))[:200:3], parts)


@pytest.mark.parametrize("parts", [1, 3])
@pytest.mark.parametrize("offset", [0, 30])
@pytest.mark.parametrize("spin", [SpinSearch(np), CpuSpinSearch(np)])
def test_spin_matrix(parts, offset, spin):
    determinants = list(range(256))
    shifted = [determinant << 2 * offset for determinant in determinants]
    found = dense.assemble_matrix(spin, shifted, 8 + 2 * offset, Share().split(parts))
    np.testing.assert_allclose(
        found, restrict(openfermion.s_squared_operator(4), 8, determinants), atol=1e-12
    )
