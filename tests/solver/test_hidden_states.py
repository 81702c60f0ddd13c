"""Lowest states that do not couple to the lowest determinant, in spaces too large to diagonalise whole."""

from itertools import product

import numpy as np
import pytest
from pyscf import ao2mo, fci, gto, scf
from scipy.sparse.linalg import LinearOperator, eigsh

import anqs_dist as anqs
from anqs_dist.hamiltonian.charges import find_charges
from anqs_dist.hamiltonian.qubits.operators import build_qubit_hamiltonian
from tests.molecules import load
from tests.spectra import compute_spectrum


def solve(hamiltonian, **settings):
    return anqs.solve(hamiltonian, **{"method": "sci", "threads": 1, "device": "cpu"} | settings)


def check_claims(result, exact, lower_spin=None):
    """Each root has an error estimate, and that is true. So is any note that a higher spin lies lower."""
    for root, energy in zip(result.roots, exact, strict=True):
        assert root.energy > energy - 1e-6
        assert abs(root.best_estimate - energy) < root.best_estimate_error + 2e-6 < 1.1e-3
    if any("lies lower" in note for note in result.notes):
        assert lower_spin() < exact[0]


def twist_ethylene(length):
    far = -length - 0.56
    return f"C 0 0 0; H 0 0.92 0.56; H 0 -0.92 0.56; C 0 0 {-length}; H 0.92 0 {far}; H -0.92 0 {far}"


def find_lowest_state(integrals, penalty=0.2):
    """Lanczos steps from a random vector, on PySCF's products, favour no symmetry."""
    shape = (integrals.norb, integrals.nelec)
    absorbed = fci.direct_spin1.absorb_h1e(integrals.h1, integrals.eri, *shape, 0.5)
    size = len(fci.direct_spin1.make_hdiag(integrals.h1, integrals.eri, *shape))

    def multiply(vector):
        product = fci.direct_spin1.contract_2e(absorbed, vector, *shape)
        return product.ravel() + penalty * fci.spin_op.contract_ss(vector, *shape).ravel()

    start = np.random.default_rng(0).normal(size=size)
    operator = LinearOperator((size, size), multiply, dtype=float)
    return eigsh(operator, 1, which="SA", v0=start, tol=1e-7)[0][0] + integrals.core_energy


@pytest.mark.parametrize("length", [2.25, 4.0])
def test_twisted_ethylene_is_two_triplets(length):
    hamiltonian = load(twist_ethylene(length), active_space=(10, 9), references="none")
    result, integrals = solve(hamiltonian, accuracy=1e-3), hamiltonian.integrals
    check_claims(result, [find_lowest_state(integrals)], lambda: find_lowest_state(integrals, 0))


def test_a_network_on_twisted_ethylene_ends_near_the_lowest_state():
    hamiltonian = load(twist_ethylene(2.5), frozen_core=True, references="none")
    result = solve(hamiltonian, method="anqs", samples=2000, iterations=60)
    assert -76.9728 < result.energy < -76.9  # PySCF's FCI is -76.9721, and the closed shell near -76.804.


def test_orbitals_that_conserve_lz():
    mean_field = scf.RHF(gto.M(atom="C 0 0 0; C 0 0 1.6", symmetry=True, verbose=0)).run()
    mole, orbitals = mean_field.mol, mean_field.mo_coeff
    h1 = orbitals.T @ mean_field.get_hcore() @ orbitals
    eri = ao2mo.restore(1, ao2mo.full(mole, orbitals), len(h1))
    moment, turn = orbitals.T @ mole.intor("int1e_cg_irxp")[2] @ orbitals, np.eye(len(h1), dtype=complex)
    for x in np.flatnonzero(np.isin(orbitals.orbsym, (2, 7))):
        y = np.abs(moment[x]).argmax()
        turn[np.ix_([x, y], [x, y])] = (
            np.array([[1, 1], np.sign(moment[x, y]) * np.array([1j, -1j])]) / 2**0.5
        )
    turned = np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, turn.conj(), turn, turn.conj(), turn, optimize=True)
    hamiltonian = anqs.Hamiltonian.from_integrals(
        turn.conj().T @ h1 @ turn, turned, mole.nelec, mole.energy_nuc(), multiplicity=1
    )
    assert find_charges(hamiltonian)
    real = load("C 0 0 0; C 0 0 1.6", irrep="Ag", references="none").integrals
    result = solve(hamiltonian, accuracy=1e-3)
    check_claims(result, [compute_spectrum(real, 1)[0].energy], lambda: find_lowest_state(real, 0))


def test_plane_waves_conserve_the_momentum():
    sites = np.array(list(product(range(3), repeat=2)))
    levels = -2 * np.cos(2 * np.pi * sites / 3).sum(axis=1)
    transfers = (sites[:, None] - sites) % 3
    eri = 4 / 9 * ((transfers[:, :, None, None] + transfers) % 3 == 0).all(axis=-1)
    hopping, on_site = -1.0 * ((transfers == 0).sum(axis=2) == 1), np.zeros((9,) * 4)
    on_site[(np.arange(9),) * 4] = 4
    in_sites = anqs.Hamiltonian.from_integrals(hopping, on_site, 8, multiplicity=1).integrals
    result = solve(anqs.Hamiltonian.from_integrals(np.diag(levels), eri, 8, multiplicity=1))
    check_claims(result, [find_lowest_state(in_sites)])


def make_spins(bonds, weights, field=None):
    terms = {
        ((p, axis), (q, axis)): weight for p, q in map(sorted, bonds) for axis, weight in weights.items()
    }
    sites = range(max(map(max, bonds)) + 1)
    return build_qubit_hamiltonian(terms | ({((site, "X"),): field for site in sites} if field else {}))


def test_an_easy_plane_ferromagnet_has_no_magnetisation():
    ring = make_spins([(site, (site + 1) % 16) for site in range(16)], {"X": -1.0, "Y": -1.0, "Z": -0.95})
    check_claims(solve(ring, accuracy=1e-3, roots=2), [-16.073329, -16.059319])  # By SciPy's Lanczos.


def test_every_member_of_a_ferromagnet_s_multiplet_is_found():
    chain = make_spins([(site, site + 1) for site in range(14)], dict.fromkeys("XYZ", -1.0))
    assert solve(chain, roots=16).energies == pytest.approx([-14] * 16, abs=1e-6)


def test_both_ground_states_of_an_ordered_ising_ring_are_found():
    ring = make_spins([(site, (site + 1) % 20) for site in range(20)], {"Z": -1.0}, -0.3)
    # The Jordan-Wigner solution of Lieb, Schultz and Mattis.
    exact = -np.sqrt(1.09 + 0.6 * np.cos(np.pi * np.arange(1, 40, 2) / 20)).sum()
    assert solve(ring, roots=2, determinants=20_000).energies == pytest.approx([exact] * 2, abs=2e-3)


def test_the_degenerate_spins_of_distant_molecules_get_no_note():
    pair = load("O 0 0 0; O 0 0 1.21; O 8 0 0; O 8 0 1.21", active_space=(16, 12), references="none")
    single = load("O 0 0 0; O 0 0 1.21", multiplicity=3, active_space=(8, 6)).reference_energies["fci"]
    result = solve(pair, determinants=20_000)
    assert result.energy == pytest.approx(2 * single, abs=5e-3)
    assert not [note for note in result.notes if "lies lower" in note]
