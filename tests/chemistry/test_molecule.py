import json

import numpy as np
import pytest
from pyscf import ao2mo, cc, ci, fci, gto, mcscf, scf

from anqs_dist.chemistry.options import MoleculeOptions
from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.zmatrix import parse_geometry
from anqs_dist.hamiltonian.mean_field import integrals_from_pyscf
from anqs_dist.hamiltonian.molecule import build_integrals, build_matched_integrals
from tests.chemistry.helpers import LIH, LIH_FCI, WATER, WATER_FCI, build, solve_fci

QUICK = {"orbitals": "canonical", "references": ()}


def run_scf(geometry, method=scf.RHF, **options):
    return method(gto.M(atom=geometry, verbose=0, **options)).run(conv_tol=1e-12)


def compute_density(integrals):
    vector = fci.direct_spin1.kernel(integrals.h1, integrals.eri, integrals.norb, integrals.nelec)[1]
    return fci.direct_spin1.make_rdm1(vector, integrals.norb, integrals.nelec)


@pytest.mark.parametrize(("orbitals", "off_diagonal"), [("canonical", 0.1), ("mp2", 0.02), ("ccsd", 1e-3)])
def test_orbitals_change_the_density_but_not_the_energy(orbitals, off_diagonal):
    integrals = build(WATER, orbitals=orbitals)
    assert solve_fci(integrals) == pytest.approx(WATER_FCI, abs=1e-8)
    assert json.loads(json.dumps(integrals.source))["orbitals"] == orbitals
    density = compute_density(integrals)
    assert np.abs(np.triu(density, 1)).max() < off_diagonal
    assert density.diagonal().round().tolist() == [2] * 5 + [0] * 2


@pytest.mark.parametrize(
    ("geometry", "options", "expected"),
    [
        ("N 0 0 0", {}, -53.59565461),  # a quartet lies lower
        ("H 0 0 0; H 1 0 0; H 1 1 0; H 0 1 0", {}, -1.91510655),  # not in the irrep of Hartree-Fock
        ("H 0 0 0; H 1 0 0; H 1 1 0; H 0 1 0", {"irrep": "ag"}, -1.76431833),
        ("H 0 0 0; H 0 0 5", {}, -0.93316376),
        ("H 0 0 0; H 0 0 30", {}, -0.93316370),
        ("H 0 0 0; H 0 0 1.4", {"unit": "bohr"}, -1.13727594),
        ("H 0 0 0", {}, -0.46658185),
    ],
)
def test_fci_is_of_the_wanted_state(geometry, options, expected):
    energies = build(geometry, references="fci", **options).reference_energies
    assert energies["fci"] == pytest.approx(expected, abs=2e-8)


@pytest.mark.parametrize(("charge", "spin"), [(0, 0), (1, 1)])
def test_references_are_for_the_active_space(charge, spin):
    integrals = build(WATER, charge=charge, frozen_core=True, references="cisd,ccsd,ccsd_t,fci")
    mean_field = run_scf(WATER, charge=charge, spin=spin)
    ccsd = cc.CCSD(mean_field, frozen=1).run()
    expected = {
        "hf": mean_field.e_tot,
        "cisd": ci.CISD(mean_field, frozen=1).run().e_tot,
        "ccsd": ccsd.e_tot,
        "ccsd_t": ccsd.e_tot + ccsd.ccsd_t(),
        "fci": mcscf.CASCI(mean_field, 6, 8 - charge).kernel()[0],
    }
    assert integrals.reference_energies == pytest.approx(expected, abs=1e-6)


def test_the_active_space_and_its_dipole_are_those_of_casci():
    tilted = "O 1 2 3; H 1.6 2.7 3.2; H 0.4 2.5 2.4"
    integrals = build(tilted, active_space="4,4", charge=0)
    mean_field = run_scf(tilted)
    casci = mcscf.CASCI(mean_field, 4, 4).run()
    assert solve_fci(integrals) == pytest.approx(casci.e_tot, abs=1e-7)
    dipole = integrals.core_dipole + np.tensordot(integrals.dipole, compute_density(integrals))
    expected = mean_field.dip_moment(dm=casci.make_rdm1(), unit="au", verbose=0)
    np.testing.assert_allclose(dipole, expected, atol=1e-5)


def test_symmetry_survives_any_orientation():
    upright, tilted = (build(f"N 0 0 0; N {end}", references=()) for end in ("0 0 1.11", "0.37 0.74 0.74"))
    assert tilted.source["point_group"] == "D2h"
    assert tilted.orbital_irreps == upright.orbital_irreps
    np.testing.assert_allclose(np.abs(tilted.eri), np.abs(upright.eri), atol=1e-5)
    assert not tilted.h1[np.not_equal.outer(tilted.orbital_irreps, tilted.orbital_irreps)].any()


def test_rounding_does_not_bend_a_linear_molecule():
    axis = np.array([1, 2, 3]) / np.sqrt(14)
    coordinates = tuple(map(tuple, np.outer([-1.06, 0, 1.15], axis).round(4)))
    integrals = build_integrals(Geometry(("H", "C", "N"), coordinates), MoleculeOptions(**QUICK))
    assert integrals.source["point_group"] == "C2v"
    expected = run_scf(list(zip("HCN", coordinates, strict=True))).e_tot
    assert integrals.reference_energies["hf"] == pytest.approx(expected, abs=1e-8)


def test_degenerate_orbitals_of_one_irrep_are_reproducible():
    first, second = (build(f"He 0 0 {z}", basis="cc-pvtz", references=()) for z in (0, 0.37))
    np.testing.assert_allclose(first.eri, second.eri, atol=1e-6)


def test_matching_undoes_a_shuffle_of_the_previous_orbitals():
    options = MoleculeOptions(references=())
    _, orbitals = build_matched_integrals(parse_geometry(LIH), options)
    previous = orbitals[:, [1, 0, 5, 4, 3, 2]] * [1, -1, -1, 1, -1, 1]
    stretched = "Li 0 0 0; H 0 0 1.65"
    integrals, matched = build_matched_integrals(parse_geometry(stretched), options, previous=previous)
    assert (previous.T @ matched).diagonal().min() > 0.99
    assert solve_fci(integrals) == pytest.approx(solve_fci(build(stretched, **QUICK)), abs=1e-9)


def test_a_basis_brings_its_core_potential():
    integrals = build("H 0 0 0; I 0 0 1.609", basis="def2-SVP", **QUICK)
    assert integrals.nelec == (13, 13)
    assert integrals.reference_energies["hf"] == pytest.approx(-297.23153166, abs=1e-7)


def test_a_file_named_like_the_basis_is_not_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("sto-3g", "sto3g"):
        (tmp_path / name).write_text("H S\n 1.0 1.0\n")
    integrals = build_integrals(parse_geometry("H 0 0 0"), MoleculeOptions())
    assert solve_fci(integrals) == pytest.approx(-0.46658185, abs=1e-8)


def test_scf_is_retried_to_a_lower_solution():
    stretched = "C 0 0 0; O 0 0 2.65"
    first_try = scf.RHF(gto.M(atom=stretched, symmetry=True, verbose=0)).run().e_tot
    assert build(stretched, **QUICK).reference_energies["hf"] < first_try - 1e-3


def test_failed_ccsd_is_left_out_and_mp2_gives_the_orbitals(monkeypatch, caplog):
    monkeypatch.setattr(cc.ccsd.CCSD, "conv_tol_normt", 0.0)
    integrals = build_integrals(parse_geometry(LIH), MoleculeOptions(orbitals="ccsd"))
    assert (integrals.source["orbitals"], list(integrals.reference_energies)) == ("mp2", ["hf"])
    assert "No natural orbitals from CCSD" in caplog.text
    assert solve_fci(integrals) == pytest.approx(LIH_FCI, abs=1e-8)


def test_references_of_another_irrep_are_left_out():
    assert build(WATER, irrep="B1").reference_energies == {}


@pytest.mark.parametrize(("unit", "warned"), [(None, True), ("bohr", False), ("angstrom", False)])
def test_unbonded_atoms_suggest_bohr(unit, warned, caplog):
    build_integrals(parse_geometry("H 0 0 0; H 0 0 1.4"), MoleculeOptions(unit=unit, **QUICK))
    assert ("--unit bohr" in caplog.text) == warned


def test_counts_for_each_spin_leave_the_multiplicity_open():
    integrals = build(LIH, electrons="3,1", **QUICK)
    assert (integrals.nelec, integrals.multiplicity) == ((3, 1), None)


def test_options_override_what_the_file_states():
    cation = Geometry(("Li",), ((0, 0, 0),), charge=1, multiplicity=3)
    assert build_integrals(cation, MoleculeOptions(**QUICK)).nelec == (2, 0)
    assert build_integrals(cation, MoleculeOptions(charge=0, **QUICK)).nelec == (2, 1)


@pytest.mark.parametrize(
    ("geometry", "options", "cause"),
    [
        (WATER, {"basis": "sto-99g"}, "unknown basis"),
        ("H 0 0 0; I 0 0 1.609", {"basis": "cc-pvdz"}, "no functions for I"),
        ("H 0 0 0; I 0 0 1.609", {"basis": "minao"}, "no core functions for I"),
        (WATER, {"multiplicity": 2}, "impossible with 10 electrons"),
        (WATER, {"multiplicity": 7}, "do not fit"),
        (WATER, {"charge": 10}, "no electrons"),
        (WATER, {"charge": 1, "electrons": 10}, "means 9 electrons"),
        (WATER, {"active_space": "3,3"}, "odd number"),
        (WATER, {"active_space": "4,9"}, "only 4 orbitals"),
        (WATER, {"active_space": "10,7", "frozen_core": True}, "only 8 electrons"),
        (WATER, {"frozen_core": 5}, "cannot freeze"),
        (WATER, {"irrep": "Ag"}, "A1, A2, B1, B2"),
        (WATER, {"basis": "aug-cc-pv5z"}, "574 qubits"),
        ("H 0 0 0; H 0 0 0.74", {"irrep": "B2g"}, "no state"),
        ("H 0 0 0; H 0 0 0", {}, "overlap"),
    ],
)
def test_impossible_requests_name_their_cause(geometry, options, cause):
    with pytest.raises(InputError, match=cause):
        build(geometry, **options)


@pytest.mark.parametrize("method", [scf.RHF, scf.ROHF, scf.UHF, lambda mole: mole.RKS(xc="lda")])
def test_any_mean_fields_orbitals_give_the_same_energy(method):
    integrals = integrals_from_pyscf(run_scf(LIH, method))
    assert solve_fci(integrals) == pytest.approx(LIH_FCI, abs=1e-8)


def test_density_fitted_integrals_are_the_mean_fields_own():
    mean_field = run_scf(LIH, lambda mole: mole.RHF().density_fit())
    expected = mcscf.CASCI(mean_field, 6, 4).kernel()[0]
    assert solve_fci(integrals_from_pyscf(mean_field)) == pytest.approx(expected, abs=1e-9)


def test_a_model_mean_field():
    mole = gto.M(verbose=0).set(nelectron=2, incore_anyway=True)
    mean_field, eri = scf.RHF(mole), np.zeros((2,) * 4)
    eri[0, 0, 0, 0] = eri[1, 1, 1, 1] = 4
    mean_field.get_hcore, mean_field.get_ovlp = lambda *_: np.eye(2) - 1, lambda *_: np.eye(2)
    mean_field._eri = ao2mo.restore(8, eri, 2)
    assert solve_fci(integrals_from_pyscf(mean_field.run())) == pytest.approx(2 - np.sqrt(8))


def test_unusable_mean_fields_are_refused():
    mole = gto.M(atom=LIH, verbose=0)
    with pytest.raises(InputError, match="no orbitals yet"):
        integrals_from_pyscf(scf.RHF(mole))
    with pytest.raises(InputError, match="not GHF"):
        integrals_from_pyscf(scf.GHF(mole))
