"""The energy of a single determinant, as a quadratic form in its occupations."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class DiagonalForm:
    r""":math:`\langle x|H|x \rangle = c + \sum_i h_i x_i + \sum_{i<j} V_{ij} x_i x_j` over qubits.

    Attributes:
        constant: :math:`c`.
        linear: :math:`h`, shape ``(n_qubits,)``.
        quadratic: :math:`V`, symmetric with a zero diagonal, shape ``(n_qubits, n_qubits)``.
    """

    constant: float
    linear: np.ndarray
    quadratic: np.ndarray

    def evaluate(self, occupations: np.ndarray) -> float:
        """Return the energy of a determinant given as zeros and ones."""
        return float(self.constant + occupations @ (self.linear + 0.5 * self.quadratic @ occupations))

    def compute_levels(self, occupations: np.ndarray) -> np.ndarray:
        """Return each spin orbital's energy: what filling it costs, with the others as they are."""
        return self.linear + self.quadratic @ occupations

    def recentre(self, occupations: np.ndarray) -> "DiagonalForm":
        """Return the same energy as a form in the qubits that differ from this determinant."""
        signs = 1 - 2 * occupations
        linear = signs * self.compute_levels(occupations)
        return DiagonalForm(self.evaluate(occupations), linear, self.quadratic * np.outer(signs, signs))


def make_diagonal_form(h1: np.ndarray, eri: np.ndarray, core_energy: float) -> DiagonalForm:
    """Apply the Slater-Condon rule for diagonal elements."""
    coulomb, exchange = np.einsum("ppqq->pq", eri), np.einsum("pqqp->pq", eri)
    quadratic = np.kron(coulomb, np.ones((2, 2))) - np.kron(exchange, np.eye(2))
    return DiagonalForm(float(core_energy), np.repeat(np.diag(h1), 2), quadratic)
