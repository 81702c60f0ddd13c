"""Detect a geometry file's format, and read its frames.

A frame is one geometry: a block of an XYZ file, a job of a program's input, an sdf record or a PDB model.
"""

import re
from collections.abc import Callable
from os import PathLike

from anqs_dist.errors import InputError
from anqs_dist.formats import programs
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.inline import parse_geometry
from anqs_dist.formats.molfile import MOLFILE_MARK, parse_molfile
from anqs_dist.formats.pdb import PDB_ATOM, parse_pdb
from anqs_dist.formats.text import read_text
from anqs_dist.formats.xyz import has_count, parse_xyz
from anqs_dist.formats.zmatrix import find_zmatrix, parse_zmatrix_file

_HEAD = 200_000  # characters that are searched for a format's signature
# Refused by name, since some would pass for XYZ: with the wrong unit, as an optimisation's first step, or as
# one unit cell.
_UNSUPPORTED = {
    "a Tripos mol2 file": r"@<TRIPOS>",
    "a CIF file": r"^_atom_site[_.]|^_cell[_.]length",
    "a Molden file": r"^\[Molden Format\]",
    "a Gaussian checkpoint (fchk)": r"^Number of atoms +I ",
    "a cube file": r"\A.*\n.*\n(?: *-?\d+(?: +-?\d+\.\d+){3}(?: +\d+)? *\n){4}",
    "a VASP POSCAR": r"^ *\d[ \d]*\n(?: *Selective.*\n)? *(?:Direct|Cartesian) *$",
    "a Quantum ESPRESSO input": r"^ *ATOMIC_POSITIONS",
    "a program's output": r"Entering Gaussian System|\* O   R   C   A \*|Welcome to Q-Chem|GAMESS VERSION"
    r"|Northwest Computational|PROGRAM SYSTEM MOLPRO|Psi4: An Open-Source",
    "an ORCA input with its atoms in %coords": r"^ *coords *$",
    "a Dalton molecule file": r"^ *Atomtypes *=",
    "a GAMESS input with only the symmetry-unique atoms": r"^ *\$DATA.*\n.*\n *+(?!C1\b)[CDSTO]",
    "XML, such as CML": r"\A\s*<(?:\?xml|cml|molecule)",
    "JSON, such as QCSchema": r'\A\s*\{\s*"',
}


def read_frames(path: str | PathLike[str]) -> list[Geometry]:
    """Read every geometry of a file, in any supported format."""
    return parse_frames(read_text(path), source=str(path))


def parse_frames(text: str, *, source: str) -> list[Geometry]:
    """As `read_frames`, from the file's text; ``source`` names it in messages."""
    try:
        if not (frames := _choose_parser(text[:_HEAD])(text)):
            raise InputError("it holds no atoms")
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return frames


def parse_inline(text: str) -> list[Geometry]:
    """Parse text that was given in place of a path: bare atoms, or a whole file."""
    if has_count(text) or _choose_parser(text[:_HEAD]) not in (parse_xyz, parse_zmatrix_file):
        return parse_frames(text, source="the input")
    return [parse_geometry(text)]


def names_basis(text: str) -> bool:
    """Tell whether a text is a Gaussian or ORCA input with keywords, which usually name a basis set."""
    head = text[:_HEAD]
    return programs.is_gaussian(head) or bool(
        programs.ORCA_START.search(head) and re.search(r"(?m)^ *!", head)
    )


def _choose_parser(head: str) -> Callable[[str], list[Geometry]]:
    if MOLFILE_MARK.search(head):
        return parse_molfile
    if not has_count(head):
        for name, signature in _UNSUPPORTED.items():
            if re.search(signature, head, re.IGNORECASE | re.MULTILINE):
                raise InputError(f"this is {name}, which is not supported; convert the geometry to XYZ")
        if programs.ORCA_START.search(head):
            return programs.parse_orca
        if programs.TURBOMOLE_START.search(head):
            return programs.parse_turbomole
        if programs.is_gaussian(head):
            return programs.parse_gaussian
        if PDB_ATOM.search(head):
            return parse_pdb
    return parse_xyz if find_zmatrix(head.split("\n")) is None else parse_zmatrix_file
