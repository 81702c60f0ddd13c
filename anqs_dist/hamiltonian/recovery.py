"""Recover molecular integrals from a Pauli table, when it is the Jordan-Wigner transform of some."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.jordan_wigner import transform_integrals
from anqs_dist.hamiltonian.pauli import PauliTable, add_tables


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
