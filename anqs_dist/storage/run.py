"""The store of one run."""

from pathlib import Path
from typing import Any

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.storage.hamiltonian import RECORD, pack_hamiltonian
from anqs_dist.storage.store import Store


def create_run(path: str | Path, hamiltonian: Hamiltonian, settings: dict[str, Any]) -> Store:
    """Make a run store, which appears with its Hamiltonian or not at all, and open it for writing."""
    return Store.create(path, "run", settings, records={RECORD: pack_hamiltonian(hamiltonian)})
