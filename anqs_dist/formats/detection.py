"""Detect what a file holds and in which format, and read a geometry's frames."""

import os
import re
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.formats import programs
from anqs_dist.formats.fcidump import has_namelist
from anqs_dist.formats.geometry import Geometry
from anqs_dist.formats.molfile import MOLFILE_MARK, parse_molfile
from anqs_dist.formats.pdb import PDB_ATOM, parse_pdb
from anqs_dist.formats.qubit_text import has_operator_terms
from anqs_dist.formats.text import normalize_text, read_text
from anqs_dist.formats.xyz import has_count, parse_xyz
from anqs_dist.formats.zmatrix import find_zmatrix, parse_geometry, parse_zmatrix_file

# Detect from an input's content whether it is a geometry, integrals, a qubit operator or a store.

Kind = Literal["store", "openfermion", "fcidump", "operator", "geometry", "inline"]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Source(NamedTuple):
    """An input whose kind is known.

    Attributes:
        kind: "store" is a directory, "openfermion" an HDF5 file, "operator" a sum of Pauli strings,
            "geometry" a file of atoms, and "inline" a geometry given in place of a path.
        name: The path, or "the input" for text given in place of one.
        text: The content; empty for a store or an HDF5 file.
    """

    kind: Kind
    name: str
    text: str = ""


def identify_source(source: str | PathLike[str]) -> Source:
    """Detect the kind of a path, or of text given in place of one. An existing path takes precedence.

    Raises:
        InputError: If the input is empty, or names a file that cannot be read.
    """
    if not isinstance(source, str | PathLike):
        raise InputError(f"the input must be a path or an inline geometry, not {type(source).__name__}")
    if not str(source).strip():
        raise InputError("the input is empty; give a file, or a geometry such as 'N 0 0 0; N 0 0 1.1'")
    # Unlike pathlib, os.path accepts text that is too long to be a path.
    name = os.path.expanduser(source)  # noqa: PTH111
    if isinstance(source, str) and not os.path.lexists(name) and _is_inline(source):
        text = normalize_text(source)
        kind = _identify_text(text)
        return Source("inline" if kind == "geometry" else kind, "the input", text)
    if os.path.isdir(name):  # noqa: PTH112
        return Source("store", name)
    if _is_hdf5(Path(name)):
        return Source("openfermion", name)
    text = read_text(name)
    if not text or text.isspace():
        raise InputError(f"{name} is empty")
    return Source(_identify_text(text), name, text)


def _identify_text(text: str) -> Kind:
    if has_namelist(text):
        return "fcidump"
    return "operator" if has_operator_terms(text) and not has_count(text) else "geometry"


def _is_inline(source: str) -> bool:
    """Tell a geometry or an operator, even a faulty one, from the name of a missing file."""
    if "\n" in source or ";" in source or has_operator_terms(source):
        return True
    return bool(re.search(r"[\s,][-+\u2212.]*\d", source)) and not re.search(r"/|\.[A-Za-z]\w*$", source)


def _is_hdf5(path: Path) -> bool:
    try:
        if not path.is_file():  # reading the signature would consume a pipe's first bytes
            return False
        with path.open("rb") as file:
            return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE
    except OSError:  # read_text reports the cause
        return False


# Detect a geometry file's format, and read its frames.
#
# A frame is one geometry: a block of an XYZ file, a job of a program's input, an sdf record or a PDB model.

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
