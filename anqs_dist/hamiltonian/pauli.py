"""A sum of Pauli strings as packed masks."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class PauliTable:
    r"""A Hermitian sum of Pauli strings, grouped by the qubits that they flip.

    .. math::

        \langle x \oplus XY_g | H | x \rangle = \sum_{l \in g} c_l \, (-1)^{|x \wedge YZ_l|}

    Attributes:
        n_qubits: The number of qubits.
        xy: The distinct masks of X or Y factors, uint64, shape ``(groups, words)``.
        offsets: Group g holds the terms ``offsets[g]:offsets[g + 1]``; int64, shape ``(groups + 1,)``.
        yz: Each term's mask of Y or Z factors, uint64, shape ``(terms, words)``.
        coefficients: :math:`c_l`, a term's weight times :math:`i` to the number of its Y factors;
            float64 when all are real, else complex128.
    """

    n_qubits: int
    xy: np.ndarray
    offsets: np.ndarray
    yz: np.ndarray
    coefficients: np.ndarray
