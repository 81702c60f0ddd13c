"""Back from the correlated orbitals to atomic ones: densities, and natural orbitals in Molden's format."""

import io
from typing import Any

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.orbitals.integrals import Integrals

_HIGHEST_MOLDEN_SHELL = 4


def get_orbitals(integrals: Integrals | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the frozen and the correlated orbitals over the atomic ones, or refuse if there are none."""
    if integrals is None or integrals.orbitals is None or integrals.core_orbitals is None:
        raise InputError(
            "this input holds no atomic orbitals; start from a geometry or from Hamiltonian.from_pyscf"
        )
    return integrals.core_orbitals, integrals.orbitals


def make_ao_density(core: np.ndarray, active: np.ndarray, dm1: np.ndarray) -> np.ndarray:
    """Return the density matrix of all electrons over the atomic orbitals, shape ``(nao, nao)``.

        D = 2 C_core C_core^T + C_active dm1 C_active^T

    Args:
        core: The frozen orbitals, shape ``(nao, frozen)``.
        active: The correlated orbitals, shape ``(nao, norb)``.
        dm1: Summed over spins, shape ``(norb, norb)``.
    """
    return 2 * core @ core.T + active @ dm1 @ active.T


def format_molden(molecule: dict[str, Any], core: np.ndarray, active: np.ndarray, dm1: np.ndarray) -> str:
    """Return a Molden file of the frozen orbitals, then the natural ones by falling occupation.

    ``molecule`` holds keywords of PySCF's ``gto.M``. The arrays are those of ``make_ao_density``.
    """
    from pyscf import gto
    from pyscf.tools import molden

    if not _is_plain(molecule):
        raise InputError("the stored molecule is damaged: its atoms and basis must be lists of numbers")
    mole = gto.M(**molecule, unit="bohr", spin=None, verbose=0)
    if (highest := max(map(mole.bas_angular, range(mole.nbas)))) > _HIGHEST_MOLDEN_SHELL:
        raise InputError(
            f"Molden's format ends at g functions, and this basis has angular momentum {highest}"
        )
    occupations, natural = np.linalg.eigh(dm1)
    orbitals = np.hstack([core, active @ natural[:, ::-1]])
    occupations = np.append(np.full(core.shape[1], 2.0), occupations[::-1].clip(0, 2))
    text = io.StringIO()
    molden.header(mole, text)
    molden.orbital_coeff(mole, text, orbitals, ene=np.zeros(len(occupations)), occ=occupations)
    return text.getvalue()


def _is_plain(molecule: dict[str, Any]) -> bool:
    """PySCF would read text as file names or evaluate it, so a store may give it only atoms' labels."""

    def holds_numbers(value: Any) -> bool:
        return all(map(holds_numbers, value)) if isinstance(value, list) else isinstance(value, int | float)

    try:
        tables = [
            *molecule["basis"].values(),
            *molecule["ecp"].values(),
            *(place for _, place in molecule["atom"]),
        ]
    except (AttributeError, KeyError, TypeError, ValueError):
        return False
    is_listed = isinstance(molecule["atom"], list) and all(
        isinstance(each, list) for each in molecule["atom"]
    )
    return is_listed and molecule.keys() == {"atom", "basis", "ecp", "cart"} and holds_numbers(tables)
