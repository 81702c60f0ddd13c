from dataclasses import replace

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, scf

import anqs_dist as anqs

QUICK = {"iterations": 3, "threads": 1, "device": "cpu"}
WATER = "O 0.1 0 0.117; H 0 0.757 -0.467; H 0 -0.8 -0.467"


def run_scf(**options):
    return scf.RHF(gto.M(atom=WATER, verbose=0, **options)).run(conv_tol=1e-11)


@pytest.fixture(scope="module")
def truncated():
    return anqs.solve(anqs.Hamiltonian.from_pyscf(run_scf()), samples=40, **QUICK)


@pytest.mark.parametrize("charge", [0, 1])
def test_densities_occupations_and_dipole_match_fci(charge):
    mean_field = run_scf(charge=charge, spin=charge)
    result = anqs.solve(anqs.Hamiltonian.from_pyscf(mean_field), **QUICK)
    integrals, exact = result.hamiltonian.integrals, fci.direct_spin1.FCI()
    state = (exact.kernel(integrals.h1, integrals.eri, 7, integrals.nelec, tol=1e-13)[1], 7, integrals.nelec)
    for name in ("make_rdm12", "make_rdm12s"):
        for found, wanted in zip(getattr(result, name)(), getattr(exact, name)(*state), strict=True):
            np.testing.assert_allclose(found, wanted, atol=1e-5)
    occupations = np.linalg.eigvalsh(exact.make_rdm1(*state))[::-1]
    np.testing.assert_allclose(result.compute_natural_occupations(), occupations, atol=1e-5)
    density = mcscf.CASCI(mean_field, 7, integrals.nelec).run().make_rdm1()
    for unit in ("debye", "AU"):
        wanted = scf.hf.dip_moment(mean_field.mol, density, unit=unit, verbose=0)
        np.testing.assert_allclose(result.compute_dipole(unit=unit), wanted, atol=1e-4)


def test_the_dipole_counts_frozen_electrons():
    mean_field = run_scf()
    result = anqs.solve(anqs.load_hamiltonian(WATER, frozen_core=True, orbitals="canonical"), **QUICK)
    wanted = mean_field.dip_moment(dm=mcscf.CASCI(mean_field, 6, 8).run().make_rdm1(), verbose=0)
    np.testing.assert_allclose(result.compute_dipole(), wanted, atol=1e-4)


def test_the_written_file_reproduces_a_truncated_energy_and_is_never_overwritten(truncated, tmp_path):
    path = tmp_path / "new" / "densities.npz"
    truncated.write_densities(path)
    with np.load(path) as file:
        energy = (
            file["core_energy"] + np.vdot(file["h1"], file["dm1"]) + np.vdot(file["eri"], file["dm2"]) / 2
        )
    assert energy == pytest.approx(truncated.energy, abs=1e-10)
    before = path.read_bytes()
    with pytest.raises(anqs.InputError, match="already exists"):
        truncated.write_densities(path)
    assert path.read_bytes() == before


def test_leading_determinants_are_readable_and_in_order(truncated):
    leading = truncated.list_leading_determinants(1000)
    assert leading[0].occupations == "2222200"
    assert {each.occupations.count("a") - each.occupations.count("b") for each in leading} == {0}
    assert [each.weight for each in leading] == pytest.approx(
        np.sort(truncated.coefficients**2)[::-1], abs=1e-11
    )
    single = replace(
        truncated, determinants=np.array([[0b10_00_01_11]], np.uint64), coefficients=np.array([1j])
    )
    assert single.list_leading_determinants() == [("2a0b000", 1j, 1.0)]


def test_what_cannot_be_known_is_refused(truncated):
    integrals = truncated.hamiltonian.integrals
    bare = anqs.Hamiltonian.from_integrals(integrals.h1, integrals.eri, integrals.nelec)
    with pytest.raises(anqs.InputError, match="no dipole integrals"):
        replace(truncated, hamiltonian=bare).compute_dipole()
    with pytest.raises(anqs.InputError, match="debye or au"):
        truncated.compute_dipole(unit="nm")
    with pytest.raises(anqs.InputError, match="at least 1"):
        truncated.list_leading_determinants(0)
    with pytest.raises(anqs.InputError, match="no state yet"):
        replace(truncated, determinants=truncated.determinants[:0]).make_rdm1()
