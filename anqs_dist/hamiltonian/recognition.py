"""Tell whether a Pauli table is a molecule's, and in which encoding and order of spins."""

import numpy as np

from anqs_dist.hamiltonian.encodings import ENCODINGS, decode_table
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.pauli import PauliTable
from anqs_dist.hamiltonian.qubit_sector import measure_commutator
from anqs_dist.hamiltonian.recovery import count_extra_signs, recover_integrals
from anqs_dist.hamiltonian.sector import make_spin_masks

# Coefficients that were written with few digits break a conservation law by up to this many tolerances.
ROUNDING = 1000
# Beyond this, dense integrals would take gigabytes, where a Pauli table that fits in memory is sparse.
MAX_RECOVERED_ORBITALS = 96


def _is_two_body(table: PauliTable) -> bool:
    """Tell whether each term is the Jordan-Wigner transform of at most four ladder operators."""
    return bool(np.all(table.n_flips + 2 * count_extra_signs(table) <= 4))


def resembles_molecule(table: PauliTable, has_integrals: bool) -> bool:
    """Tell a molecule from a spin model. A Heisenberg chain is two-body too, but its hops cross no Z."""
    if not table.xy.any() or not _is_two_body(table):
        return False
    xy = table.xy[table.groups]
    n_flips = table.n_flips
    has_string = (n_flips > 0) & (table.yz & ~xy).any(axis=1)
    return bool(np.any(has_string | (n_flips == 4))) or has_integrals


def find_encoding(table: PauliTable, tolerance: float) -> str | None:
    """Return the encoding in which a table is the transform of spin-free integrals, if there is one."""
    for encoding in ENCODINGS if table.xy.any() else ():
        if find_integrals(decode_table(table, encoding), tolerance):
            return encoding
    return None


def list_spin_orders(table: PauliTable, tolerance: float) -> dict[bool, tuple[int, int]]:
    """Return the spin-up and spin-down masks of each order of the qubits in which S_z is conserved.

    The key is True for the blocked order (all spin-up qubits first), and False for alternating spins.
    """
    half = 2 ** (table.n_qubits // 2) - 1
    orders = {False: make_spin_masks(table.n_qubits), True: (half, half << table.n_qubits // 2)}
    return {
        blocked: masks
        for blocked, masks in orders.items()
        if measure_commutator(table, masks[0]) <= ROUNDING * tolerance
    }


def find_integrals(table: PauliTable, tolerance: float) -> tuple[Integrals, bool] | None:
    """Return the integrals of which this is the transform, and whether its order is spin-blocked."""
    if table.n_qubits <= 2 * MAX_RECOVERED_ORBITALS and _is_two_body(table):
        for blocked in list_spin_orders(table, tolerance):
            if integrals := recover_integrals(table, blocked=blocked, tolerance=tolerance):
                return integrals, blocked
    return None
