import h5py
import pytest
from openfermion import MolecularData

from anqs_dist.errors import InputError
from anqs_dist.inputs import load_hamiltonian
from tests.chemistry.helpers import LIH, LIH_FCI, build, solve_fci


def save_molecular_data(directory, *, with_integrals=True):
    atoms = [("Li", (0, 0, 0)), ("H", (0, 0, 1.5949))]
    data = MolecularData(atoms, "sto-3g", 1, filename=str(directory / "lih"))
    if with_integrals:
        integrals = build(LIH, orbitals="canonical")
        data.one_body_integrals = integrals.h1
        data.two_body_integrals = integrals.eri.transpose(0, 2, 3, 1)
        data.nuclear_repulsion, data.hf_energy = integrals.core_energy, integrals.reference_energies["hf"]
    data.save()
    return directory / "lih.hdf5"


def test_a_file_saved_by_openfermion(tmp_path):
    integrals = load_hamiltonian(save_molecular_data(tmp_path)).integrals
    assert solve_fci(integrals) == pytest.approx(LIH_FCI, abs=1e-8)
    assert list(integrals.reference_energies) == ["hf"]


@pytest.mark.parametrize("options", [{"multiplicity": 3}, {"active_space": "2,5"}])
def test_stored_energies_are_dropped_for_another_problem(tmp_path, options):
    integrals = load_hamiltonian(save_molecular_data(tmp_path), **options).integrals
    assert integrals.reference_energies == {}
    assert solve_fci(integrals) == pytest.approx(solve_fci(build(LIH, **options)), abs=1e-8)


def test_the_atoms_tell_the_frozen_core(tmp_path):
    path = save_molecular_data(tmp_path)
    with h5py.File(path, "r+") as file:
        file["protons"][0] = 8
    assert load_hamiltonian(path, frozen_core=True).integrals.nelec == (1, 1)


def test_incomplete_files_are_refused(tmp_path):
    path = save_molecular_data(tmp_path, with_integrals=False)
    with pytest.raises(InputError, match="no one_body_integrals"):
        load_hamiltonian(path)
    with h5py.File(path, "w") as file:
        file["one_body_integrals"] = h5py.ExternalLink("other.hdf5", "one_body_integrals")
    with pytest.raises(InputError, match="in the file itself"):
        load_hamiltonian(path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="truncated"):
        load_hamiltonian(path)
