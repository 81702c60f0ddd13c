"""The integrals, arranged for the Slater-Condon rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from anqs_dist.bits import pack_bits, pack_integers
from anqs_dist.hamiltonian.diagonal import DiagonalForm, make_diagonal_form
from anqs_dist.hamiltonian.symmetry import fill_greedily
from anqs_dist.orbitals.integrals import Integrals


@dataclass(frozen=True, eq=False)
class StringTables:
    """Integrals for the *particles*: the electrons or, in a space more than half filled, the holes.

    The search costs in proportion to the pairs of particles, so the fewer the better. The particle-hole
    transformation leaves the two-body integrals and, in interleaved order, every sign as it is. It turns h
    into minus the Fock matrix of the filled space, -h_pr - sum_k [2 (pr|kk) - (pk|kr)].

    Up to its sign, a single excitation between p and r then has the element ``h1[p, r]``, plus
    ``same_spin[p, r, k]`` or ``other_spin[p, r, k]`` for each other particle k. All are in hartree.

    Attributes:
        complement: XOR a determinant with this to get its particles; shape ``(1, words)``.
        reference: A determinant of low energy, in the same shape.
        diagonal: The energy of a determinant, from the qubits in which it differs from the reference. Those
            are few, however many electrons it holds.
        h1: The particles' one-body integrals, shape ``(norb, norb)``.
        eri: (pq|rs), shape ``(norb,) * 4``.
        same_spin: (pr|kk) - (pk|kr) at ``[p, r, k]``.
        other_spin: (pr|kk) at ``[p, r, k]``.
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
        # The integrals (pr|kk) and (kk|pr) move one particle at most. Each (pp|kk) is of both forms.
        n_coulomb = np.count_nonzero(np.einsum("ppk->pk", self.other_spin))
        return bool(np.count_nonzero(self.eri) > 2 * np.count_nonzero(self.other_spin) - n_coulomb)


def has_holes(integrals: Integrals) -> bool:
    """Tell whether the space is more than half filled, so that the particles are holes."""
    return sum(integrals.nelec) > integrals.norb


def make_string_tables(integrals: Integrals) -> StringTables:
    """Arrange the integrals, without copying the two-body ones."""
    h1 = integrals.h1
    eri = np.ascontiguousarray(integrals.eri)
    form = make_diagonal_form(h1, eri, integrals.core_energy)
    reference = fill_greedily(form, integrals.nelec)
    other_spin = np.einsum("prkk->prk", eri).copy()
    same_spin = np.ascontiguousarray(other_spin - np.einsum("pkkr->prk", eri))
    n_qubits = 2 * integrals.norb
    complement = 0
    if has_holes(integrals):
        h1 = -(h1 + (same_spin + other_spin).sum(axis=2))
        complement = 2**n_qubits - 1
    return StringTables(
        complement=pack_integers([complement], n_qubits),
        reference=pack_bits(reference[None]),
        diagonal=form.recentre(reference),
        h1=np.ascontiguousarray(h1),
        eri=eri,
        same_spin=same_spin,
        other_spin=other_spin,
    )
