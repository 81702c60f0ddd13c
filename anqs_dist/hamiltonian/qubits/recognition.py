"""Recognise a molecule in a Pauli table, and recover its integrals."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.hamiltonian.pauli import PauliTable, add_tables
from anqs_dist.hamiltonian.qubits.jordan_wigner import ENCODINGS, decode_table, transform_integrals
from anqs_dist.hamiltonian.qubits.sector import measure_commutator
from anqs_dist.hamiltonian.sector import make_spin_masks
from anqs_dist.orbitals.integrals import Integrals

# Recover molecular integrals from a Pauli table, when it is the Jordan-Wigner transform of some.


def count_extra_signs(table: PauliTable) -> np.ndarray:
    """Count each term's Z factors beyond the string that ladder operators on its flipped qubits leave.

    A term with f flips and e extra signs is a product of f + 2 e ladder operators.
    """
    flipped = unpack_bits(table.xy, table.n_qubits)
    strings = pack_bits(np.bitwise_xor.accumulate(flipped[:, ::-1], axis=1)[:, ::-1])
    groups = table.groups
    return np.bitwise_count((table.yz ^ strings[groups]) & ~table.xy[groups]).sum(axis=1)


def recover_integrals(table: PauliTable, *, blocked: bool, tolerance: float) -> Integrals | None:
    """Return the real, spin-free integrals whose transform is this table, or None if there are none.

    They are read off the elements among the states of no electron, of one, and of two with opposite spins:

        <0|H|0> = E_0
        <p|H|q> = E_0 d_pq + h_pq
        <p up, r down|H|q up, s down> = E_0 d_pq d_rs + h_pq d_rs + d_pq h_rs + (pq|rs)

    where d is Kronecker's delta. The result has ``nelec = (0, 0)``, for the caller to replace.

    Args:
        table: The operator, in the Jordan-Wigner encoding.
        blocked: Whether all spin-up qubits come first. If not, the spins alternate.
        tolerance: The integrals are accepted only if their transform gives every term to within this.
    """
    if table.n_qubits % 2 or np.iscomplexobj(table.coefficients):
        return None
    norb = table.n_qubits // 2
    groups = table.groups
    spins = (slice(norb), slice(norb, None)) if blocked else (slice(0, None, 2), slice(1, None, 2))
    flipped = unpack_bits(table.xy, table.n_qubits)
    up_flips, down_flips = (flipped[:, spin].sum(axis=1)[groups] for spin in spins)
    terms = np.flatnonzero((up_flips <= 2) & (down_flips <= 2))
    flipped = flipped[groups[terms]]
    signed = unpack_bits(table.yz[terms], table.n_qubits)
    up, down = (_restrict_to_one_electron(flipped[:, spin], signed[:, spin]) for spin in spins)
    coefficients = table.coefficients[terms]

    core_energy = float(table.coefficients[up_flips + down_flips == 0].sum())
    identity = np.eye(norb)
    h1 = (up.T @ (coefficients * (down_flips[terms] == 0))).reshape(norb, norb) - core_energy * identity
    eri = (up.T @ sparse.diags_array(coefficients) @ down).toarray(order="C").reshape((norb,) * 4)
    if not blocked:
        # The qubit state of an electron up in p and one down in q has its operators swapped if q < p.
        order = 2 * np.triu(np.ones((norb, norb))) - 1
        eri *= order[:, None, :, None]
        eri *= order[None, :, None, :]
    for orbital in range(norb):
        eri[:, :, orbital, orbital] -= h1 + core_energy * identity
        eri[orbital, orbital] -= h1
    for axes in ((2, 3, 0, 1), (1, 0, 3, 2)):
        eri = np.ascontiguousarray((eri + eri.transpose(axes)) / 2)

    integrals = Integrals((h1 + h1.T) / 2, eri, (0, 0), core_energy)
    image = transform_integrals(integrals, blocked=blocked)
    difference = add_tables([table, replace(image, coefficients=-image.coefficients)], tolerance=tolerance)
    return None if len(difference.coefficients) else integrals


def _restrict_to_one_electron(flipped: np.ndarray, signed: np.ndarray) -> sparse.csr_array:
    """Return each term's factors on one spin as a flattened matrix among its one-electron states."""
    n_terms, norb = flipped.shape
    n_flips = flipped.sum(axis=1)
    terms, sources = np.nonzero((n_flips == 0)[:, None] | ((n_flips == 2)[:, None] & (flipped == 1)))
    ends = flipped.argmax(axis=1) + norb - 1 - flipped[:, ::-1].argmax(axis=1)
    targets = np.where(n_flips[terms] == 0, sources, ends[terms] - sources)
    signs = 1.0 - 2.0 * signed[terms, sources]
    return sparse.csr_array((signs, (terms, targets * norb + sources)), shape=(n_terms, norb**2))


# Tell whether a Pauli table is a molecule's, and in which encoding and order of spins.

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
