"""Molecular integrals in an orthonormal basis of spatial orbitals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from anqs_dist.chemistry.space import split_electrons
from anqs_dist.errors import InputError
from anqs_dist.formats.integral_file import SYMMETRY_TOLERANCE
from anqs_dist.limits import require_orbitals


@dataclass(frozen=True, eq=False)
class Integrals:
    """A spin-free electronic Hamiltonian, in hartree, and the state wanted of it.

        H = E_0 + sum h_pq a+(p,u) a(q,u) + 1/2 sum (pq|rs) a+(p,u) a+(r,v) a(s,v) a(q,u)

    The sums run over the spatial orbitals p, q, r, s and the spins u, v. `make_integrals` checks its input;
    this class does not.

    Attributes:
        h1: h_pq, float64, symmetric, shape ``(norb, norb)``.
        eri: (pq|rs) in chemists' order, float64, C-contiguous, shape ``(norb,) * 4``. Only the 4-fold
            symmetry (pq|rs) = (rs|pq) = (qp|sr) is assumed.
        nelec: Electrons of spin up and of spin down.
        core_energy: E_0: the nuclear repulsion and the energy of any frozen electrons.
        multiplicity: 2S + 1 of the wanted state, which is ``|nelec[0] - nelec[1]| + 1``;
            None for the lowest state of any spin with these electron counts.
        orbital_irreps: For each orbital, an irrep number. A product of irreps is the XOR of their numbers.
        irrep_names: The name of each irrep number.
        irrep: The irrep number of the wanted state; None for the lowest of all.
        dipole: The electrons' dipole operator -<p|r|q> in atomic units, shape ``(3, norb, norb)``.
        core_dipole: The dipole moment of the nuclei and the frozen electrons, shape ``(3,)``.
        reference_energies: Whichever of ``hf``, ``cisd``, ``ccsd``, ``ccsd_t``, ``fci`` are known for
            this same space. They are shown beside results and never steer a run.
        source: Where the integrals came from, as plain JSON values.
        orbitals: The coefficients over the atomic orbitals of ``molecule``, shape ``(nao, norb)``. Without
            a molecule they are over the input's own orbitals, or None if these have not been rotated.
        core_orbitals: The coefficients of the frozen orbitals, shape ``(nao, frozen)``.
        molecule: The atoms and the basis, as JSON keywords of PySCF's ``gto.M``.
    """

    h1: np.ndarray
    eri: np.ndarray
    nelec: tuple[int, int]
    core_energy: float = 0.0
    multiplicity: int | None = None
    orbital_irreps: tuple[int, ...] | None = None
    irrep_names: tuple[str, ...] = ()
    irrep: int | None = None
    dipole: np.ndarray | None = None
    core_dipole: np.ndarray | None = None
    reference_energies: dict[str, float] = field(default_factory=dict)
    source: dict[str, Any] = field(default_factory=dict)
    orbitals: np.ndarray | None = None
    core_orbitals: np.ndarray | None = None
    molecule: dict[str, Any] | None = None

    @property
    def norb(self) -> int:
        """The number of spatial orbitals."""
        return len(self.h1)


def make_integrals(
    h1: ArrayLike,
    eri: ArrayLike,
    nelec: int | tuple[int, int],
    core_energy: float = 0.0,
    multiplicity: int | None = None,
) -> Integrals:
    """Check a caller's integrals and return a copy of them that is exactly symmetric.

    Args:
        h1: The one-electron integrals in hartree, shape ``(norb, norb)``.
        eri: The two-electron integrals in chemists' order: dense, or packed 4- or 8-fold as by PySCF.
        nelec: The electrons in all, or those of spin up and of spin down.
        core_energy: The constant term.
        multiplicity: 2S + 1 of the wanted state; None for the lowest state of any spin.

    Raises:
        InputError: If the integrals are not real, finite, Hermitian, in chemists' order and of matching
            shapes, if they are too large, or if the electrons do not fit the orbitals and the multiplicity.
    """
    h1, eri = _as_real(h1, "h1"), _as_real(eri, "eri")
    constant = _as_real(core_energy, "core_energy")
    if constant.size != 1:
        raise InputError(f"core_energy must be one number, not an array of shape {constant.shape}")
    if h1.ndim != 2 or h1.shape[0] != h1.shape[1] or not h1.size:
        raise InputError(f"h1 must be a square matrix over spatial orbitals, not of shape {h1.shape}")
    if np.abs(h1 - h1.T).max() > SYMMETRY_TOLERANCE:
        raise InputError("h1 is not symmetric, so the Hamiltonian is not Hermitian")
    norb = len(h1)
    counts = split_electrons(nelec, multiplicity, norb)
    require_orbitals(norb)
    eri = _unpack_eri(eri, norb)
    _symmetrize_eri(eri)
    _require_chemists_order(eri)
    return Integrals((h1 + h1.T) / 2, eri, counts, constant.item(), multiplicity and int(multiplicity))


def _symmetrize_eri(eri: np.ndarray) -> None:
    """Make (pq|rs) = (rs|pq) = (qp|sr) exact, in place, or refuse if it is far off."""
    for rule, block, image in _pair_blocks(eri):
        if (error := np.abs(block - image).max()) > SYMMETRY_TOLERANCE:
            raise InputError(
                f"the two-electron integrals (pq|rs) and {rule} differ by {error:.2g}; "
                "they must be those of a Hermitian operator, in chemists' order"
            )
        if error:
            block[...] = image[...] = (block + image) / 2


def _pair_blocks(eri: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield views of blocks that symmetry makes equal, each small enough for the cache."""
    pairs = list(combinations_with_replacement(range(len(eri)), 2))
    for p, r in pairs:
        yield "(rs|pq)", eri[p, :, r], eri[r, :, p].T
    for p, q in pairs:
        yield "(qp|sr)", eri[p, q], eri[q, p].T


def _require_chemists_order(eri: np.ndarray) -> None:
    """Refuse real orbitals' integrals in another index order, which the 4-fold symmetry does not betray."""

    def is_eightfold(array: np.ndarray) -> bool:
        images = array.transpose(1, 0, 2, 3)
        return all(np.abs(a - b).max() <= SYMMETRY_TOLERANCE for a, b in zip(array, images, strict=True))

    for axes, order in (((0, 2, 1, 3), "physicists'"), ((0, 3, 1, 2), "OpenFermion's")):
        reordered = eri.transpose(axes)
        # Read in the right order, no exchange integral exceeds its Coulomb integral.
        excess = np.abs(np.einsum("ppqq->pq", reordered)) - np.abs(np.einsum("ppqq->pq", eri))
        if excess.max() > SYMMETRY_TOLERANCE and not is_eightfold(eri) and is_eightfold(reordered):
            raise InputError(
                f"the two-electron integrals are in {order} order, but chemists' (pq|rs) is needed; "
                f"transpose them by {axes}"
            )


def _as_real(values: ArrayLike, name: str) -> np.ndarray:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a rectangular array of numbers") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype} values")
    if not np.isfinite(array.sum()):
        raise InputError(f"{name} holds a NaN or an infinity")
    if array.dtype.kind == "c" and np.abs(array.imag).max(initial=0) > 1e-10:
        raise InputError(f"{name} is complex, and only real integrals are supported; use real orbitals")
    return array.real.astype(np.float64, copy=False)


def _unpack_eri(eri: np.ndarray, norb: int) -> np.ndarray:
    """Return a dense copy."""
    n_pairs = norb * (norb + 1) // 2
    if eri.shape in ((norb,) * 4, (norb**2,) * 2, (norb**4,)):
        return eri.copy(order="C").reshape((norb,) * 4)
    if eri.shape in ((n_pairs, n_pairs), (n_pairs**2,), (n_pairs * (n_pairs + 1) // 2,)):
        from pyscf import ao2mo

        return ao2mo.restore(1, np.ascontiguousarray(eri), norb)
    raise InputError(
        f"eri has shape {eri.shape}, but {norb} orbitals need {(norb,) * 4} or one of PySCF's packed forms"
    )
