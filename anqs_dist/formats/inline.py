"""Inline geometries, as typed on the command line: Cartesian coordinates or a Z-matrix."""

import re

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import Geometry, is_atom, make_geometry, parse_atom, split_fields
from anqs_dist.formats.statements import apply_statements, parse_statements
from anqs_dist.formats.text import normalize_text
from anqs_dist.formats.zmatrix import is_zmatrix, parse_zmatrix


def parse_geometry(text: str) -> Geometry:
    """Parse lines that end in semicolons or newlines, such as ``"N 0 0 0; N 0 0 1.112"``.

    Lines such as ``1 2`` or ``units bohr``, and comments, may state the charge, multiplicity and unit.
    """
    lines, remarks = [], []
    for line in re.split(r"[;\n]", normalize_text(text)):
        content, *comment = re.split(r"[#!]", line, maxsplit=1)
        remarks += comment
        if not is_atom(split_fields(content)) and parse_statements(content):
            remarks.append(content)
        elif split_fields(content):
            lines.append(content)
    return apply_statements(parse_atom_lines(lines), remarks)


def parse_atom_lines(lines: list[str]) -> Geometry:
    """Parse lines of ``ELEMENT X Y Z``, or those of a Z-matrix."""
    if is_zmatrix(lines):
        return parse_zmatrix(lines)
    for line in lines:
        if len(split_fields(line)) > 4:
            raise InputError(f"expected 'ELEMENT X Y Z', not {line.strip()[:80]!r}; put ';' between atoms")
    return make_geometry(parse_atom(split_fields(line)) for line in lines)
