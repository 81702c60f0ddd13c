"""Hartree-Fock solutions that are easy to miss, and what is said of the choices made."""

import pytest
from pyscf import gto

import anqs_dist as anqs
from tests.molecules import LIH, WATER


def test_nickel_finds_its_ground_configuration():
    mole = gto.M(atom="Ni", basis="6-31g", spin=2, symmetry=True, verbose=0)
    counts = {"s+0": (4, 4), "d-2": (1, 0), "d+0": (1, 1), "d+2": (1, 0)}
    counts |= dict.fromkeys(("p-1", "p+0", "p+1"), (2, 2)) | dict.fromkeys(("d-1", "d+1"), (1, 1))
    fixed = mole.ROHF().run(irrep_nelec=counts).e_tot
    options = {"basis": "6-31g", "multiplicity": 3, "active_space": (10, 6), "references": "fci"}
    energies = anqs.load_hamiltonian("Ni 0 0 0", **options).reference_energies
    assert energies["hf"] < fixed + 1e-6
    assert energies["fci"] == pytest.approx(-1506.606919, abs=2e-6)


def test_a_frozen_core_says_how_much_it_froze(caplog):
    assert anqs.load_hamiltonian(LIH, frozen_core=True).assumptions["frozen_orbitals"] == 0
    assert "--frozen-core" in caplog.text
    assert anqs.load_hamiltonian(WATER, frozen_core=True).assumptions["frozen_orbitals"] == 1


def test_a_stretched_sheet_is_not_taken_for_bohr_but_water_in_bohr_is(caplog):
    sheet = "; ".join(f"H {1.8 * x} {1.8 * y} 0" for x in range(2) for y in range(3))
    anqs.load_hamiltonian(sheet, references="none")
    assert "bohr" not in caplog.text
    anqs.load_hamiltonian("O 0 0 0; H 0 1.43 1.11; H 0 -1.43 1.11", references="none")
    assert "--unit bohr" in caplog.text


def test_a_solvent_is_refused_and_a_coulomb_fitting_basis_is_flagged(caplog):
    mole = gto.M(atom=WATER, verbose=0)
    with pytest.raises(anqs.InputError, match="solvent"):
        anqs.Hamiltonian.from_pyscf(mole.RHF().PCM().run())
    anqs.Hamiltonian.from_pyscf(mole.RHF().density_fit("weigend").run())
    assert "Coulomb terms only" in caplog.text


def test_cobalt_moves_two_electrons_at_once_to_its_ground_term():
    mole = gto.M(atom="Co", basis="6-31g", spin=3, symmetry=True, verbose=0)
    counts = {"s+0": (4, 4), "d+0": (1, 1), "d+2": (1, 1)} | dict.fromkeys(("d-2", "d-1", "d+1"), (1, 0))
    fixed = mole.ROHF().run(irrep_nelec=counts | dict.fromkeys(("p-1", "p+0", "p+1"), (2, 2))).e_tot
    atom = anqs.load_hamiltonian(
        "Co 0 0 0", basis="6-31g", multiplicity=4, orbitals="canonical", references=()
    )
    assert atom.reference_energies["hf"] < fixed + 1e-6
