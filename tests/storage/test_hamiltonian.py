from dataclasses import fields

import numpy as np
import pytest

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.storage.hamiltonian import RECORD, pack_hamiltonian, read_hamiltonian, write_hamiltonian
from anqs_dist.storage.store import Store

RNG = np.random.default_rng(0)
BARE = {"h1": RNG.normal(size=(2, 2)), "eri": RNG.normal(size=(2,) * 4), "nelec": (2, 1)}
OPERATORS = [
    Integrals(**BARE),
    Integrals(
        **BARE,
        core_energy=0.1 + 0.2,
        multiplicity=2,
        orbital_irreps=(0, 1),
        irrep_names=("A'", 'A"'),
        irrep=1,
        dipole=RNG.normal(size=(3, 2, 2)),
        core_dipole=RNG.normal(size=3),
        reference_energies={"hf": -1.1},
        source={"atoms": [["H", 0.5]], "file": "Å.xyz"},
    ),
    PauliTable(
        n_qubits=200,
        xy=RNG.integers(2**64, size=(2, 4), dtype=np.uint64),
        offsets=np.array([0, 1, 3]),
        yz=RNG.integers(2**64, size=(3, 4), dtype=np.uint64),
        coefficients=RNG.normal(size=3) * 1j,
    ),
]


@pytest.mark.parametrize("operator", OPERATORS)
def test_every_field_comes_back_from_either_kind_of_store(tmp_path, operator):
    sector = Sector(200, 2**199 + 5, (2**200 - 1,), (2**130 + 1, 6), settled=True)
    write_hamiltonian(tmp_path / "h", Hamiltonian(operator, sector))
    Store.create(
        tmp_path / "run", "run", {}, records={RECORD: pack_hamiltonian(Hamiltonian(operator, sector))}
    ).close()
    for name in ("h", "run"):
        back = read_hamiltonian(tmp_path / name)
        assert back.sector == sector
        for field in fields(operator):
            expected, found = getattr(operator, field.name), getattr(back.operator, field.name)
            assert type(found) is type(expected)
            np.testing.assert_equal(found, expected)


def test_a_store_without_a_hamiltonian_is_refused(tmp_path):
    for kind, cause in [("curve", "is a curve store"), ("run", "Hamiltonian is missing")]:
        Store.create(tmp_path / kind, kind, {}).close()
        with pytest.raises(InputError, match=cause):
            read_hamiltonian(tmp_path / kind)
