import numpy as np
import pytest
from pyscf import gto, scf

from anqs_dist import Hamiltonian
from anqs_dist.bits import pack_integers
from anqs_dist.hamiltonian.blocks import list_sectors, list_spin_partners
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from tests import dense
from tests.molecules import NITROGEN, WATER, load


def evaluate(hamiltonian):
    integrals, reference = hamiltonian.integrals, hamiltonian.sector.reference
    occupations = np.array([reference >> qubit & 1 for qubit in range(hamiltonian.n_qubits)], dtype=float)
    return make_diagonal_form(integrals.h1, integrals.eri, integrals.core_energy).evaluate(occupations)


@pytest.mark.parametrize(
    ("geometry", "count"), [(WATER, 2), (NITROGEN, 3), (f"N 0 0 0; N {1.112 / 3} {2.224 / 3} {2.224 / 3}", 3)]
)
def test_every_symmetry_of_the_point_group_is_found(geometry, count):
    hamiltonian = load(geometry, references="none")
    assert len(hamiltonian.sector.parity_masks) == count
    assert len({sector.parities for sector in list_sectors(hamiltonian)}) == 2**count


def test_no_element_leaves_the_sector():
    hamiltonian = load(WATER)
    determinants = dense.list_determinants(7, (5, 5))
    inside = hamiltonian.sector.contains(pack_integers(determinants, 14))
    assert inside.sum() == 133
    assert not dense.build_dense_matrix(hamiltonian.integrals, determinants)[np.ix_(inside, ~inside)].any()


@pytest.mark.parametrize("seed", range(4))
def test_the_reference_does_not_depend_on_the_order_of_the_orbitals(seed):
    mean_field = scf.RHF(gto.M(atom=NITROGEN, verbose=0)).run()
    mean_field.mo_coeff = mean_field.mo_coeff[:, np.random.default_rng(seed).permutation(10)]
    assert evaluate(Hamiltonian.from_pyscf(mean_field)) == pytest.approx(mean_field.e_tot, abs=1e-8)


def test_spin_partners_keep_the_orbitals_and_the_counts():
    assert sorted(list_spin_partners(0b01_11_10_01)) == [0b01_11_01_10, 0b01_11_10_01, 0b10_11_01_01]
