"""Hamiltonians in Zarr stores."""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.orbitals.integrals import Integrals
from anqs_dist.storage.snapshot import DamagedError, Snapshot
from anqs_dist.storage.store import Store, read_kind

RECORD = "hamiltonian"
_OPERATORS = {"integrals": Integrals, "pauli": PauliTable}
_MASK_LISTS = ("count_masks", "parity_masks")


def write_hamiltonian(path: str | Path, hamiltonian: Hamiltonian) -> None:
    """Write a new store that holds one Hamiltonian."""
    Store.create(path, "hamiltonian", {}, records={RECORD: pack_hamiltonian(hamiltonian)}).close()


def read_hamiltonian(path: str | Path) -> Hamiltonian:
    """Read the Hamiltonian of a Hamiltonian store or a run store."""
    kind = read_kind(path)
    if kind not in ("hamiltonian", "run"):
        raise InputError(f"{path} is a {kind} store, but a hamiltonian or run store is needed here")
    snapshot = Store.open(path, kind).load(RECORD)
    if snapshot is None:
        raise DamagedError(f"{path} is damaged: its Hamiltonian is missing")
    return unpack_hamiltonian(snapshot)


def pack_hamiltonian(hamiltonian: Hamiltonian) -> Snapshot:
    """Split a Hamiltonian into arrays (its integrals or Pauli table) and JSON values (all the rest)."""
    operator = hamiltonian.operator
    parts = {field.name: getattr(operator, field.name) for field in fields(operator)}
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    # Most JSON readers round integers past 2^53, so bit masks go as hexadecimal text.
    sector = asdict(hamiltonian.sector)
    del sector["charges"]
    sector["reference"] = hex(sector["reference"])
    sector.update({name: [hex(mask) for mask in sector[name]] for name in _MASK_LISTS})
    values = {
        "form": next(form for form, kind in _OPERATORS.items() if isinstance(operator, kind)),
        "operator": {name: part for name, part in parts.items() if name not in arrays},
        "sector": sector,
    }
    return Snapshot(arrays, values)


def unpack_hamiltonian(snapshot: Snapshot) -> Hamiltonian:
    """Undo ``pack_hamiltonian``."""
    values = snapshot.values
    parts = {
        name: tuple(part) if isinstance(part, list) else part for name, part in values["operator"].items()
    }
    sector = {**values["sector"], "reference": int(values["sector"]["reference"], 16)}
    sector.update({name: tuple(int(mask, 16) for mask in sector[name]) for name in _MASK_LISTS})
    return Hamiltonian(_OPERATORS[values["form"]](**parts, **snapshot.arrays), Sector(**sector))
