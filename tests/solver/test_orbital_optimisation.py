from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, gto, scf
from pyscf.tools import molden
from scipy.linalg import expm

import anqs_dist as anqs
from anqs_dist.hamiltonian.symmetry import find_orbital_parities
from anqs_dist.optimize.quasi_newton import QuasiNewton
from anqs_dist.orbitals.localisation import find_split_rotation
from anqs_dist.orbitals.rotation import compute_curvatures, compute_fock, rotate_integrals
from tests import dense
from tests.molecules import WATER, load

ETHENE = "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238; H 0 -0.923 -1.238"
PAIRS = "; ".join(f"H 0 0 {2.6 * pair + end}" for pair in range(5) for end in (0, 0.9))


def test_gradient_and_curvatures_equal_finite_differences():
    integrals = dense.make_random_integrals(4, (2, 1))
    dm1, dm2 = fci.direct_spin1.make_rdm12(np.random.default_rng(0).normal(size=(6, 4)) / 5, 4, (2, 1))
    fock = compute_fock(integrals, dm1, dm2)
    curvatures = compute_curvatures(integrals, dm1, dm2, fock)
    for p, q in ((0, 1), (3, 1), (2, 3)):
        turn = np.zeros((4, 4))
        turn[p, q], turn[q, p] = 1e-3, -1e-3
        rotated = [rotate_integrals(integrals, expm(sign * turn)) for sign in (-1, 0, 1)]
        back, here, on = (np.vdot(each.h1, dm1) + np.vdot(each.eri, dm2) / 2 for each in rotated)
        assert (on - back) / 2e-3 == pytest.approx(2 * (fock - fock.T)[p, q], abs=1e-4)
        assert (on + back - 2 * here) / 1e-6 == pytest.approx(curvatures[p, q], abs=1e-4)


def test_quasi_newton_steps_find_the_minimum_of_a_quadratic():
    rng, solver = np.random.default_rng(0), QuasiNewton()
    factor, point = rng.normal(size=(8, 8)), rng.normal(size=8)
    hessian = factor @ factor.T + np.eye(8)
    for _ in range(30):
        step = solver.propose(hessian @ point, hessian.diagonal())
        solver = solver.learn(step, hessian @ step)
        point = point + step
    assert np.abs(point).max() < 1e-6


def test_split_localising_keeps_the_determinant_and_the_molecule_s_plane():
    integrals = load(ETHENE, references="none", frozen_core=True).integrals
    rotation = find_split_rotation(integrals, np.repeat([2, 0], 6))
    local = rotate_integrals(integrals, rotation)
    np.testing.assert_allclose(rotation[:6, :6].T @ rotation[:6, :6], np.eye(6), atol=1e-12)
    assert np.einsum("pppp", local.eri) > 1.2 * np.einsum("pppp", integrals.eri)
    assert min(mask.bit_count() for mask in find_orbital_parities(local)) in (4, 20)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [(WATER, {"basis": "6-31g"}), (PAIRS, {}), ("O 0 0 0; H 0 0 0.97", {"basis": "6-31g", "irrep": "B1"})],
)
def test_optimised_orbitals_lower_the_energy_and_not_the_exact_one(geometry, options):
    hamiltonian = load(geometry, references="none", orbitals="canonical", **options)
    plain, turned = (
        anqs.solve(hamiltonian, method="sci", determinants=400, optimize_orbitals=flag, threads=1)
        for flag in (False, True)
    )
    exact = anqs.solve(hamiltonian, accuracy=2e-4, threads=1).best_estimate
    assert 0 < turned.energy - exact < 0.8 * (plain.energy - exact)
    assert anqs.solve(turned.hamiltonian, accuracy=2e-4, threads=1).best_estimate == pytest.approx(
        exact, abs=3e-4
    )


def test_densities_and_natural_orbitals_go_back_to_atomic_orbitals(tmp_path):
    hamiltonian = load(WATER, basis="6-31g*", frozen_core=True, references="none")
    anqs.solve(
        hamiltonian,
        method="sci",
        determinants=200,
        optimize_orbitals=True,
        out=tmp_path / "run.zarr",
        threads=1,
    )
    result = anqs.load_result(tmp_path / "run.zarr")
    result.write_molden(tmp_path / "water.molden")
    _, _, orbitals, occupations, *_ = molden.load(str(tmp_path / "water.molden"))
    mole, density = gto.M(atom=WATER, basis="6-31g*"), result.make_ao_rdm1()
    np.testing.assert_allclose(
        scf.hf.dip_moment(mole, density, verbose=0), result.compute_dipole(), atol=1e-6
    )
    np.testing.assert_allclose(orbitals * occupations @ orbitals.T, density, atol=1e-4)
    assert np.vdot(density, mole.intor("int1e_ovlp")) == pytest.approx(10)
    with pytest.raises(anqs.InputError, match="exists"):
        result.write_molden(tmp_path / "water.molden")
    molecule = hamiltonian.integrals.molecule | {"basis": {"O": "sto-3g", "H": "sto-3g"}}
    damaged = replace(result.hamiltonian, operator=replace(result.hamiltonian.integrals, molecule=molecule))
    with pytest.raises(anqs.InputError, match="damaged"):
        replace(result, hamiltonian=damaged).write_molden(tmp_path / "other.molden")


def test_bare_integrals_keep_their_rotation_and_have_no_molden_file(tmp_path):
    given = load(WATER, orbitals="canonical").integrals
    hamiltonian = anqs.Hamiltonian.from_integrals(given.h1, given.eri, given.nelec, multiplicity=1)
    result = anqs.solve(hamiltonian, method="sci", determinants=30, optimize_orbitals=True, threads=1)
    rotation = result.hamiltonian.integrals.orbitals
    np.testing.assert_allclose(rotation.T @ given.h1 @ rotation, result.hamiltonian.integrals.h1, atol=1e-10)
    with pytest.raises(anqs.InputError, match="no atomic orbitals"):
        result.write_molden(tmp_path / "none.molden")
