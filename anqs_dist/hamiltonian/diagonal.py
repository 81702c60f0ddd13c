"""The energy of a single determinant, as a quadratic form in its occupations."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class DiagonalForm:
    """<x|H|x> = c + sum_i h_i x_i + sum_{i<j} V_ij x_i x_j, for the occupations x_i of the spin orbitals.

    Attributes:
        constant: c, in hartree like the others.
        linear: h, shape ``(n_qubits,)``.
        quadratic: V, symmetric with a zero diagonal, shape ``(n_qubits, n_qubits)``.
    """

    constant: float
    linear: np.ndarray
    quadratic: np.ndarray

    def evaluate(self, occupations: np.ndarray) -> float:
        """Return the energy of a determinant given as zeros and ones."""
        return float(self.constant + occupations @ (self.linear + 0.5 * self.quadratic @ occupations))

    def compute_levels(self, occupations: np.ndarray) -> np.ndarray:
        """Return the diagonal of the Fock matrix, f_i = h_i + sum_j V_ij x_j: the cost of occupying i."""
        return self.linear + self.quadratic @ occupations

    def recentre(self, occupations: np.ndarray) -> "DiagonalForm":
        """Return the same energy as a form in y = x XOR r, where r is the determinant given.

        Putting x_i = r_i + s_i y_i, with s_i = 1 - 2 r_i, gives the constant <r|H|r>, the linear part
        s_i f_i and the quadratic part s_i s_j V_ij.
        """
        signs = 1 - 2 * occupations
        linear = signs * self.compute_levels(occupations)
        return DiagonalForm(self.evaluate(occupations), linear, self.quadratic * np.outer(signs, signs))


def make_diagonal_form(h1: np.ndarray, eri: np.ndarray, core_energy: float) -> DiagonalForm:
    """Apply the Slater-Condon rule for diagonal elements, with spin orbital 2p + spin in orbital p.

    An electron in p adds h_pp. Each pair in p and q adds the Coulomb integral (pp|qq), less the exchange
    integral (pq|qp) if their spins are equal.

    Args:
        h1: The one-electron integrals in hartree, shape ``(norb, norb)``.
        eri: The two-electron integrals (pq|rs), shape ``(norb,) * 4``.
        core_energy: The constant term.
    """
    coulomb, exchange = np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)
    quadratic = np.kron(coulomb, np.ones((2, 2))) - np.kron(exchange, np.eye(2))
    return DiagonalForm(float(core_energy), np.repeat(np.diag(h1), 2), quadratic)
