"""Irreducible representations (irreps) of D2h and its subgroups.

Every character is +1 or -1, so an irrep is numbered by one bit for each generator of the group. The direct
product of irreps is then the XOR of their numbers, and 0 is the totally symmetric irrep.
"""

from collections.abc import Sequence

import numpy as np

from anqs_dist.errors import InputError


def list_irrep_names(group: str) -> tuple[str, ...]:
    """Return the names of an abelian point group's irreps, by their number."""
    from pyscf.symm.param import IRREP_ID_TABLE

    return tuple(sorted(IRREP_ID_TABLE[group], key=IRREP_ID_TABLE[group].get))


def find_irrep(name: str, irrep_names: Sequence[str]) -> int | None:
    """Return the number of the irrep so named, in upper or lower case; None for "any"."""
    if name.lower() == "any":
        return None
    if not irrep_names:
        raise InputError("--irrep needs the orbitals' irreps, and this input has none that fit its integrals")
    spellings = [known.lower().replace('"', "''") for known in irrep_names]
    spelling = name.lower().replace('"', "''")
    if spelling not in spellings:
        raise InputError(f"unknown irrep {name!r}; this input's irreps are {', '.join(irrep_names)}")
    return spellings.index(spelling)


def require_reachable(
    irrep: int, irrep_names: Sequence[str], orbital_irreps: Sequence[int], nelec: tuple[int, int]
) -> None:
    """Refuse an irrep that no determinant of these electrons in these orbitals has.

    A determinant's irrep is the product of those of its occupied spin orbitals. The products that n electrons
    of one spin can have are built up orbital by orbital, without listing determinants.

    Args:
        irrep: The number of the wanted irrep.
        irrep_names: The name of each irrep, by number.
        orbital_irreps: The irrep of each active orbital.
        nelec: The active electrons of spin up and of spin down.
    """
    products: list[set[int]] = [{0}, *(set() for _ in range(max(nelec)))]  # by the number of electrons
    for orbital in orbital_irreps:
        for count in range(max(nelec), 0, -1):
            products[count] |= {product ^ int(orbital) for product in products[count - 1]}
    reachable = {up ^ down for up in products[nelec[0]] for down in products[nelec[1]]}
    if irrep not in reachable:
        raise InputError(
            f"no state of these electrons in these orbitals has irrep {irrep_names[irrep]}; "
            f"possible are {', '.join(irrep_names[number] for number in sorted(reachable))}"
        )


def measure_symmetry_breaking(h1: np.ndarray, eri: np.ndarray, orbital_irreps: Sequence[int]) -> float:
    """Return the largest absolute value, in hartree, of an integral that symmetry forbids.

    H is totally symmetric, so h_pq vanishes unless irrep(p) = irrep(q), and (pq|rs) vanishes unless
    irrep(p) XOR irrep(q) = irrep(r) XOR irrep(s).

    Args:
        h1: The one-electron integrals, shape ``(norb, norb)``.
        eri: The two-electron integrals, shape ``(norb,) * 4``.
        orbital_irreps: The irrep of each orbital.
    """
    pairs = np.bitwise_xor.outer(orbital_irreps, orbital_irreps)
    blocks = (block[row[:, None, None] != pairs] for block, row in zip(eri, pairs, strict=True))
    return max(np.abs(h1[pairs != 0]).max(initial=0), *(np.abs(block).max(initial=0) for block in blocks))


def clear_forbidden(h1: np.ndarray, eri: np.ndarray, orbital_irreps: Sequence[int]) -> None:
    """Zero, in place, the rounding noise in the integrals that `measure_symmetry_breaking` examines.

    Args:
        h1: The one-electron integrals, shape ``(norb, norb)``.
        eri: The two-electron integrals, shape ``(norb,) * 4``.
        orbital_irreps: The irrep of each orbital.
    """
    pairs = np.bitwise_xor.outer(orbital_irreps, orbital_irreps)
    h1[pairs != 0] = 0
    for block, row in zip(eri, pairs, strict=True):
        block[row[:, None, None] != pairs] = 0
