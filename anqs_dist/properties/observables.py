"""Observables from density matrices and coefficients, and the file that holds the matrices."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from anqs_dist.bits import unpack_bits
from anqs_dist.errors import InputError, RunError
from anqs_dist.hamiltonian.model import Hamiltonian
from anqs_dist.hamiltonian.sector import make_spin_masks
from anqs_dist.orbitals.integrals import Integrals

DEBYE_PER_AU = 2.541746473  # e a_0 in debye
EV_PER_HARTREE = 27.211386246


class LeadingDeterminant(NamedTuple):
    """``occupations`` has 2, a (up), b (down) or 0 for each orbital; without orbitals, each qubit's bit."""

    occupations: str
    coefficient: float | complex
    weight: float


def has_spin_orbitals(hamiltonian: Hamiltonian) -> bool:
    """Tell whether the even and the odd qubits each keep their number of electrons."""
    n_qubits = hamiltonian.n_qubits
    return n_qubits % 2 == 0 and set(hamiltonian.sector.count_masks) == set(make_spin_masks(n_qubits))


def require_spin_orbitals(hamiltonian: Hamiltonian) -> None:
    """Refuse density matrices of a Hamiltonian for which ``has_spin_orbitals`` does not hold."""
    if not has_spin_orbitals(hamiltonian):
        raise InputError(
            "density matrices need spin orbitals with a fixed number of electrons of each spin, and this "
            "Hamiltonian's qubits are not such; its leading determinants can still be listed"
        )


def has_dipole(hamiltonian: Hamiltonian) -> bool:
    """Tell whether the input came with dipole integrals."""
    return hamiltonian.integrals is not None and hamiltonian.integrals.dipole is not None


def compute_natural_occupations(dm1: np.ndarray) -> np.ndarray:
    """Return the eigenvalues of a spin-summed one-particle matrix, the largest first."""
    return np.clip(np.linalg.eigvalsh(dm1)[::-1], 0, 2)


def compute_dipole(hamiltonian: Hamiltonian, dm1: np.ndarray, *, unit: str) -> np.ndarray:
    """Return the dipole moment about the input's origin, shape ``(3,)``, in ``debye`` or ``au``:

        mu = mu_core - sum_pq <p|r|q> dm1[q, p],

    where mu_core is that of the nuclei and the frozen electrons, and ``dm1`` is summed over spins.
    """
    scales = {"debye": DEBYE_PER_AU, "au": 1.0}
    if str(unit).lower() not in scales:
        raise InputError(f"the unit of a dipole moment must be debye or au, not {unit!r}")
    electronic, integrals = compute_transition_dipole(hamiltonian, dm1), hamiltonian.integrals
    return scales[unit.lower()] * (electronic + (integrals and integrals.core_dipole))


def compute_transition_dipole(hamiltonian: Hamiltonian, dm1: np.ndarray) -> np.ndarray:
    """Return -sum_pq <p|r|q> dm1[q, p] in atomic units, shape ``(3,)``.

    For a transition density matrix this is the whole dipole: orthogonal states get none from the core.
    """
    if hamiltonian.integrals is None or hamiltonian.integrals.dipole is None:
        raise InputError(
            "this input holds no dipole integrals; start from a geometry or from Hamiltonian.from_pyscf, "
            "or contract make_rdm1() with your own"
        )
    return np.einsum("xpq,qp->x", hamiltonian.integrals.dipole, dm1).real


def compute_oscillator_strength(gap: float, dipole: Sequence[float]) -> float:
    """Return f = 2/3 (E_k - E_0) |<0|r|k>|^2, in the length gauge and in atomic units."""
    return 2 / 3 * gap * sum(part**2 for part in dipole)


def list_leading_determinants(
    hamiltonian: Hamiltonian, determinants: np.ndarray, coefficients: np.ndarray, count: int
) -> list[LeadingDeterminant]:
    """Return at most ``count`` of a state's determinants, by falling weight."""
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"the number of leading determinants must be at least 1, not {count!r}")
    weights = np.abs(coefficients) ** 2
    # Rounding keeps spin partners, whose weights differ by noise, in one order.
    order = np.argsort(-weights.round(12), kind="stable")[:count]
    bits = unpack_bits(determinants[order], hamiltonian.n_qubits)
    if has_spin_orbitals(hamiltonian):
        symbols = np.array(list("0ab2"))[bits[:, ::2] + 2 * bits[:, 1::2]]
    else:
        symbols = bits.astype(str)
    return [
        LeadingDeterminant("".join(row), coefficients[place].item(), float(weights[place]))
        for row, place in zip(symbols, order, strict=True)
    ]


def compute_spin_correlations(dm1s: Sequence[np.ndarray], dm2s: Sequence[np.ndarray]) -> np.ndarray:
    """Return <S_p . S_q> between spatial orbitals, shape ``(norb, norb)``. The elements add up to <S^2>.

        S_p . S_q = S^z_p S^z_q + (S^+_p S^-_q + S^-_p S^+_q) / 2

    ``dm1s`` is ``(dm1a, dm1b)`` and ``dm2s`` is ``(dm2aa, dm2ab, dm2bb)``, in PySCF's conventions.
    """
    same, mixed = np.einsum("ppqq->pq", dm2s[0] + dm2s[2]), np.einsum("ppqq->pq", dm2s[1])
    flips = np.einsum("pqqp->pq", dm2s[1])
    own = np.diag(np.diag(dm1s[0] + dm1s[1]))
    return ((3 * own + same - mixed - mixed.T) / 4 - (flips + flips.T) / 2).real


def name_densities(dm1s: Sequence[np.ndarray], dm2s: Sequence[np.ndarray] = ()) -> dict[str, np.ndarray]:
    """Return the density matrices by spin and their sums, under the names that their file gives them."""
    arrays = {"dm1a": dm1s[0], "dm1b": dm1s[1], "dm1": dm1s[0] + dm1s[1]}
    if dm2s:
        arrays |= dict(zip(("dm2aa", "dm2ab", "dm2bb"), dm2s, strict=True))
        arrays["dm2"] = dm2s[0] + dm2s[2] + dm2s[1] + dm2s[1].transpose(2, 3, 0, 1)
    return arrays


def write_densities(path: Path, arrays: dict[str, Any], integrals: Integrals | None) -> None:
    """Write named arrays, and the integrals over the same orbitals, to a new NumPy file."""
    if integrals is not None:
        arrays = arrays | {
            "h1": integrals.h1,
            "eri": integrals.eri,
            "core_energy": np.array(integrals.core_energy),
        }
        arrays |= {} if integrals.orbitals is None else {"orbitals": integrals.orbitals}
    write_new_file(path, lambda file: np.savez(file, **arrays))


def write_new_file(path: Path, fill: Callable[[BinaryIO], object]) -> None:
    """Write a file that must not exist yet, and leave none behind if that fails."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            try:
                fill(file)
                file.flush()
            except BaseException:
                path.unlink()
                raise
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror}") from error
