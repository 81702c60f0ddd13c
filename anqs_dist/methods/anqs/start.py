"""The ansatz for a Hamiltonian, and its first parameters."""

import logging
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from anqs_dist.ansatz.autoregressive.architecture import Architecture, centre_on_reference, draw_parameters
from anqs_dist.ansatz.autoregressive.spec import AutoregressiveAnsatz
from anqs_dist.bits import pack_integers, unpack_bits
from anqs_dist.hamiltonian.diagonal import make_diagonal_form
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import Sector
from anqs_dist.methods.anqs.settings import AnqsSettings
from anqs_dist.storage.codec import unpack
from anqs_dist.storage.snapshot import Snapshot

logger = logging.getLogger(__name__)


class TrainedNetwork(NamedTuple):
    """An ansatz and its best parameters."""

    ansatz: AutoregressiveAnsatz
    parameters: np.ndarray

    def describe_shape(self) -> dict[str, Any]:
        """Return the JSON values from which ``restore`` makes the ansatz again."""
        return {
            "architecture": asdict(self.ansatz.architecture),
            "reference": hex(self.ansatz.sector.reference),
        }

    @classmethod
    def restore(cls, snapshot: Snapshot, sector: Sector) -> "TrainedNetwork":
        """Return the network of a record that has its ``parameters`` and shape, in a sector."""
        parameters, shape = snapshot.arrays["parameters"], Snapshot(values=snapshot.values["architecture"])
        sector = replace(sector, reference=int(snapshot.values["reference"], 16), settled=True)
        return cls(
            AutoregressiveAnsatz(unpack(Architecture, shape), sector, parameters.dtype.name), parameters
        )


def start_network(
    hamiltonian: Hamiltonian, settings: AnqsSettings, initial: TrainedNetwork | None
) -> TrainedNetwork:
    """Return the ansatz and the parameters with which training starts: ``initial`` ones wherever they fit."""
    ansatz = _design_ansatz(hamiltonian, settings)
    if initial is not None:
        earlier = initial.ansatz
        reordered = replace(ansatz.architecture, qubit_order=earlier.architecture.qubit_order)
        if earlier.architecture == reordered and _is_alike(earlier.sector, ansatz.sector):
            ansatz = replace(ansatz, architecture=earlier.architecture)
            return TrainedNetwork(ansatz, initial.parameters.astype(settings.dtype))
        logger.info("The initial network is for another sector or shape, so training starts afresh.")
    return TrainedNetwork(ansatz, _initialise_parameters(hamiltonian, ansatz, settings))


def _is_alike(earlier: Sector, sector: Sector) -> bool:
    if earlier.n_qubits != sector.n_qubits:
        return False
    return bool(sector.contains(pack_integers([earlier.reference], sector.n_qubits))[0])


def _design_ansatz(hamiltonian: Hamiltonian, settings: AnqsSettings) -> AutoregressiveAnsatz:
    """Decide the occupied orbitals first, which trains best. An order that already does so is kept."""
    occupations, levels = _describe_reference(hamiltonian)
    order = np.arange(hamiltonian.n_qubits)
    if hamiltonian.integrals is not None:
        electrons = occupations.reshape(-1, 2).sum(axis=1)
        if (np.diff(electrons) > 0).any():
            order = order.reshape(-1, 2)[np.lexsort((levels.reshape(-1, 2).sum(axis=1), -electrons))].ravel()
    architecture = Architecture(
        tuple(order.tolist()), settings.qudit_size, settings.width, settings.skip_forced
    )
    return AutoregressiveAnsatz(architecture, hamiltonian.sector, settings.dtype)


def _initialise_parameters(
    hamiltonian: Hamiltonian, ansatz: AutoregressiveAnsatz, settings: AnqsSettings
) -> np.ndarray:
    parameters = draw_parameters(ansatz.architecture, settings.seed)
    if settings.initialisation == "reference":
        centre_on_reference(parameters, ansatz.architecture, *_describe_reference(hamiltonian))
    return parameters.astype(settings.dtype)


def _describe_reference(hamiltonian: Hamiltonian) -> tuple[np.ndarray, np.ndarray]:
    """Return each qubit's occupation and its orbital energy, which is 0 where there are no orbitals."""
    n_qubits, integrals = hamiltonian.n_qubits, hamiltonian.integrals
    occupations = unpack_bits(pack_integers([hamiltonian.sector.reference], n_qubits), n_qubits)[0].astype(
        float
    )
    if integrals is None:
        return occupations, np.zeros(n_qubits)
    return occupations, make_diagonal_form(integrals.h1, integrals.eri, 0.0).compute_levels(occupations)
