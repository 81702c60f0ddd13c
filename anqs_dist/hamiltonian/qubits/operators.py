"""Hamiltonians from Pauli strings."""

from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.pauli import PauliTerms
from anqs_dist.hamiltonian.qubits.interpretation import Electrons, interpret_terms


def build_qubit_hamiltonian(
    terms: PauliTerms,
    *,
    nelec: Electrons = None,
    multiplicity: int | None = None,
    n_qubits: int | None = None,
    encoding: str | None = None,
) -> Hamiltonian:
    """Build a Hamiltonian from weighted Pauli strings, such as ``{((0, "X"), (2, "X")): -0.2, (): 0.9}``.

    The Jordan-Wigner transform of spin-free real integrals, in interleaved or spin-blocked order, is turned
    back into those integrals. Anything else stays a Pauli table, with whichever symmetries it has.

    Args:
        terms: The weight of each string.
        nelec: The number of set qubits, or that of each spin. A molecule needs it; a spin model without it
            is solved over all magnetisations.
        multiplicity: 2S + 1 of the wanted state.
        n_qubits: The number of qubits, if more than the terms act on.
        encoding: ``bravyi-kitaev`` or ``parity`` has the operator turned into Jordan-Wigner form first.

    Raises:
        InputError: If the terms are malformed or not Hermitian, or the other arguments do not fit them.
    """
    return Hamiltonian(*interpret_terms(terms, nelec, multiplicity, n_qubits=n_qubits, encoding=encoding))
