import gzip

import h5py
import pytest

from anqs_dist.errors import InputError
from anqs_dist.inputs import load_hamiltonian
from anqs_dist.storage.hamiltonian import write_hamiltonian
from tests.chemistry.helpers import LIH, LIH_FCI, build, format_fcidump, solve_fci
from tests.formats.samples import FCIDUMPS

XYZ = "2\nnot an operator: [X0]\n" + LIH.replace("; ", "\n") + "\n"
OPERATOR = "0.5 [X0 X1] +\n0.5 [Y0 Y1] +\n0.25 [Z0] +\n0.25 [Z1]"


def write_lih(path, kind):
    integrals = build(LIH, orbitals="canonical")
    if kind == "xyz":
        path.write_text(XYZ, encoding="utf-16")
    elif kind == "fcidump":
        text = format_fcidump(integrals.h1, integrals.eri, "NELEC=4", integrals.core_energy)
        path.write_bytes(gzip.compress(text.encode()))
    elif kind == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(one_body_integrals=integrals.h1, nuclear_repulsion=integrals.core_energy)
            file.update(two_body_integrals=integrals.eri.transpose(0, 2, 3, 1), n_electrons=4, multiplicity=1)
    else:
        write_hamiltonian(path, load_hamiltonian(LIH))


@pytest.mark.parametrize("kind", ["xyz", "fcidump", "hdf5", "stored"])
def test_content_tells_the_kind_and_options_must_fit_it(tmp_path, kind):
    path = tmp_path / "input 1"
    write_lih(path, kind)
    assert solve_fci(load_hamiltonian(str(path), basis=None).operator) == pytest.approx(LIH_FCI, abs=1e-8)
    if kind != "xyz":
        with pytest.raises(InputError, match="--basis cannot apply"):
            load_hamiltonian(path, basis="6-31g")


def test_inline_geometries_take_options_as_text():
    assert load_hamiltonian(LIH + " " * 5000, active_space="2,3").n_qubits == 6


def test_the_first_frame_is_taken_with_a_warning(tmp_path, caplog):
    (tmp_path / "frames").write_text(XYZ + "1\n\nHe 0 0 0\n")
    assert load_hamiltonian(tmp_path / "frames").n_qubits == 12
    assert "2 frames" in caplog.text


def test_qubit_operators_as_text(tmp_path):
    (tmp_path / "operator").write_text(OPERATOR)
    hamiltonian = load_hamiltonian(tmp_path / "operator", electrons=1)
    assert (hamiltonian.n_qubits, hamiltonian.sector.reference.bit_count()) == (2, 1)
    with pytest.raises(InputError, match="--active-space cannot apply"):
        load_hamiltonian(tmp_path / "operator", active_space="2,2")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("absent.xyz", "no such file"),
        ("FCIDUMP", "no such file"),
        ("run 2 of 3.xyz", "no such file"),
        ("N 0 0", "three Cartesian coordinates"),
        ("Zz 0 0 0", "unknown element"),
        ("", "empty"),
        (3, "must be a path"),
    ],
)
def test_faulty_sources_name_their_cause(source, cause):
    with pytest.raises(InputError, match=cause):
        load_hamiltonian(source)


def test_unknown_options_are_refused():
    with pytest.raises(InputError, match="did you mean 'basis'"):
        load_hamiltonian(LIH, bassis="6-31g")


@pytest.mark.parametrize("form", FCIDUMPS)
def test_every_fcidump_gives_the_same_dimer(tmp_path, form):
    (tmp_path / "dimer").write_text(FCIDUMPS[form])
    energies = load_hamiltonian(tmp_path / "dimer", references="fci").reference_energies
    assert energies["fci"] == pytest.approx(2 - 8**0.5)
