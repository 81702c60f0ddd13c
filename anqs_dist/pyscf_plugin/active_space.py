"""From the symmetry labels that PySCF gives its CI solver to those of the integrals."""

from dataclasses import replace
from typing import Any

from pyscf import symm

from anqs_dist.chemistry.irreps import clear_forbidden, measure_symmetry_breaking
from anqs_dist.errors import InputError
from anqs_dist.hamiltonian.integrals import Integrals

# PySCF numbers an irrep of a linear molecule or an atom so that its last digit is that of D2h or C2v.
_ABELIAN = 10
# In hartree: an integral that the labels forbid is noise up to this size, and beyond it they are wrong.
_MOST_BREAKING = 1e-5


def impose_symmetry(integrals: Integrals, orbsym: Any, wfnsym: Any, mol: Any) -> Integrals:
    """Ask for the irrep ``wfnsym``, if any, and clear in place the noise that the labels forbid.

    Args:
        integrals: Of the active space.
        orbsym: PySCF's irrep number of each active orbital, or None.
        wfnsym: The states' irrep, by name or by PySCF's number, or None for any.
        mol: PySCF's molecule, whose point group gives a name its meaning, or None.
    """
    if wfnsym is None:
        return integrals
    if orbsym is None or not len(orbsym):
        raise InputError("wfnsym needs the orbitals' irreps; build the molecule with symmetry, or set orbsym")
    irreps = tuple(int(each) % _ABELIAN for each in orbsym)
    if (
        len(irreps) != integrals.norb
        or measure_symmetry_breaking(integrals.h1, integrals.eri, irreps) > _MOST_BREAKING
    ):
        raise InputError(
            "fcisolver.orbsym does not fit these orbitals; PySCF sets it only once, so for another molecule "
            "or active space make a new FCISolver, or set its orbsym and wfnsym to None"
        )
    irrep = _number_irrep(wfnsym, irreps, mol) if isinstance(wfnsym, str) else int(wfnsym)
    if irrep >= _ABELIAN:
        raise InputError(
            f"wfnsym {wfnsym!r} needs angular momentum, and only abelian symmetry is kept; build the "
            "molecule with symmetry='D2h' or 'C2v' and name one of its irreps"
        )
    clear_forbidden(integrals.h1, integrals.eri, irreps)
    return replace(integrals, orbital_irreps=irreps, irrep=irrep)


def _number_irrep(name: str, orbital_irreps: tuple[int, ...], mol: Any) -> int:
    """PySCF tells a solver no point group, so without a molecule try each that the orbitals could have."""
    tables = symm.param.IRREP_ID_TABLE
    groups = [group for group, table in tables.items() if max(orbital_irreps) <= max(table.values())]
    groups += ["Dooh", "Coov"] if max(orbital_irreps) < len(tables["C2v"]) else ["Dooh"]
    numbers = set()
    for group in groups if mol is None else [mol.groupname]:
        try:
            numbers.add(int(symm.irrep_name2id(group, name)))
        except (KeyError, ValueError, IndexError, RuntimeError):  # The group has no irrep of this name.
            continue
    if not numbers:
        raise InputError(f"wfnsym {name!r} is not an irrep of this molecule's point group")
    if len(numbers) > 1:
        raise InputError(
            f"wfnsym {name!r} depends on the point group; pass the molecule, as in FCISolver(mol)"
        )
    return numbers.pop()
