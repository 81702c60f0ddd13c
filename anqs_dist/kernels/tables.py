"""The integrals, arranged for the Slater-Condon rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anqs_dist.bits import pack_bits, pack_integers
from anqs_dist.hamiltonian.diagonal import DiagonalForm, make_diagonal_form
from anqs_dist.hamiltonian.integrals import Integrals
from anqs_dist.hamiltonian.reference import fill_greedily


@dataclass(frozen=True, eq=False)
class StringTables:
    """Integrals for the *particles*: the electrons or, in a space more than half filled, the holes.

    The search costs in proportion to the pairs of particles, so the fewer the better. Exchanging electrons
    for holes leaves the two-body integrals and, in interleaved order, every sign as it is.

    Attributes:
        complement: XOR a determinant with this to get its particles; shape ``(1, words)``.
        reference: A determinant of low energy, in the same shape.
        diagonal: The energy of a determinant, from the qubits in which it differs from the reference. Those
            are few, however many electrons it holds.
        h1: One-body integrals, shape ``(norb, norb)``.
        eri: ``(pq|rs)``, shape ``(norb,) * 4``.
        same_spin: ``(pr|kk) - (pk|kr)`` at ``[p, r, k]``: what a particle in k adds to a single
            excitation of its own spin.
        other_spin: ``(pr|kk)`` at ``[p, r, k]``: what it adds to one of the other spin.
    """

    complement: np.ndarray
    reference: np.ndarray
    diagonal: DiagonalForm
    h1: np.ndarray
    eri: np.ndarray
    same_spin: np.ndarray
    other_spin: np.ndarray

    @cached_property
    def has_doubles(self) -> bool:
        """Whether any integral moves two particles. In lattice models such as Hubbard's none does."""
        spectators = 2 * np.count_nonzero(self.other_spin) - np.count_nonzero(
            np.einsum("ppk->pk", self.other_spin)
        )
        return bool(np.count_nonzero(self.eri) > spectators)


def has_holes(integrals: Integrals) -> bool:
    """Tell whether the particles are holes."""
    return sum(integrals.nelec) > integrals.norb


def make_string_tables(integrals: Integrals) -> StringTables:
    """Arrange the integrals, without copying the two-body ones."""
    h1, eri = integrals.h1, np.ascontiguousarray(integrals.eri)
    form = make_diagonal_form(h1, eri, integrals.core_energy)
    reference = fill_greedily(form, integrals.nelec)
    other_spin = np.einsum("prkk->prk", eri).copy()
    same_spin = np.ascontiguousarray(other_spin - np.einsum("pkkr->prk", eri))
    n_qubits, complement = 2 * integrals.norb, 0
    if has_holes(integrals):
        fock = h1 + (same_spin + other_spin).sum(axis=2)
        h1, complement = -fock, 2**n_qubits - 1
    return StringTables(
        complement=pack_integers([complement], n_qubits),
        reference=pack_bits(reference[None]),
        diagonal=form.recentre(reference),
        h1=np.ascontiguousarray(h1),
        eri=eri,
        same_spin=same_spin,
        other_spin=other_spin,
    )
