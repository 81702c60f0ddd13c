"""fulqrum and PyCI, doing the same work as we do. Both come with the ``bench`` extra."""

from collections.abc import Callable

import numpy as np

from anqs_dist.bits import pack_bits, unpack_bits
from anqs_dist.errors import import_optional
from anqs_dist.orbitals.integrals import Integrals

Product = Callable[[], np.ndarray]


def _block_spins(determinants: np.ndarray, norb: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return both spins' occupations, and the sign between interleaved and spin-blocked order."""
    bits = unpack_bits(determinants, 2 * norb).astype(np.int64)
    up, down = bits[:, 0::2], bits[:, 1::2]
    return up, down, (-1.0) ** (up * (down.cumsum(axis=1) - down)).sum(axis=1)


def prepare_fulqrum(integrals: Integrals, determinants: np.ndarray, vector: np.ndarray) -> Product:
    """Return a call that builds the sparse matrix and applies it. Its operator and subspace are ready."""
    fulqrum = import_optional("fulqrum", extra="bench")
    convert = import_optional("fulqrum.convert.integrals", extra="bench").integrals_to_fq_fermionic_op
    operator = convert(integrals.h1, integrals.eri).extended_jw_transformation()
    up, down, signs = _block_spins(determinants, integrals.norb)
    strings = ["".join(map(str, row[::-1])) for row in np.hstack([up, down])]
    order = np.argsort(strings)
    subspace = fulqrum.Subspace([strings])
    projected = fulqrum.SubspaceHamiltonian(operator, subspace)

    def multiply() -> np.ndarray:
        projected.update_subspace(subspace)  # Or it would reuse the last call's diagonal.
        product = np.empty_like(vector)
        product[order] = projected.to_csr_linearoperator_fast().matvec((signs * vector)[order])
        return signs * product + integrals.core_energy * vector

    return multiply


def _make_pyci_hamiltonian(integrals: Integrals) -> object:
    pyci = import_optional("pyci", extra="bench")
    return pyci.secondquant_op(
        integrals.core_energy, integrals.h1, integrals.eri.transpose(0, 2, 1, 3).copy()
    )


def prepare_pyci(integrals: Integrals, determinants: np.ndarray, vector: np.ndarray, threads: int) -> Product:
    """Return a call that builds the sparse matrix and applies it."""
    pyci = import_optional("pyci", extra="bench")
    pyci.set_num_threads(threads)
    hamiltonian = _make_pyci_hamiltonian(integrals)
    up, down, signs = _block_spins(determinants, integrals.norb)
    space = pyci.fullci_wfn(integrals.norb, *integrals.nelec)
    for strings in np.stack([pack_bits(up), pack_bits(down)], axis=1):
        space.add_det(strings)
    return lambda: signs * pyci.sparse_op(hamiltonian, space)(signs * vector) + integrals.core_energy * vector
