"""Detect from an input's content whether it is a geometry, integrals, a qubit operator or a store."""

import os
import re
from os import PathLike
from pathlib import Path
from typing import Literal, NamedTuple

from anqs_dist.errors import InputError
from anqs_dist.formats.namelist import has_namelist
from anqs_dist.formats.qubit_text import has_operator_terms
from anqs_dist.formats.text import normalize_text, read_text
from anqs_dist.formats.xyz import has_count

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
