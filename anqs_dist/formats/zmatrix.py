"""Z-matrices. PySCF's parser is not used because it evaluates the numbers as Python expressions."""

import math
import re
from itertools import pairwise

import numpy as np

from anqs_dist.errors import InputError
from anqs_dist.formats.geometry import (
    Atom,
    Geometry,
    is_atom,
    is_number,
    make_geometry,
    parse_atom,
    parse_number,
    split_fields,
)
from anqs_dist.formats.statements import apply_statements, parse_statements
from anqs_dist.formats.text import normalize_text
from anqs_dist.limits import MAX_ATOMS

_FORMS = (
    "ELEMENT",
    "ELEMENT ATOM LENGTH",
    "ELEMENT ATOM LENGTH ATOM ANGLE",
    "ELEMENT ATOM LENGTH ATOM ANGLE ATOM DIHEDRAL",
)
_COLLINEAR = 1e-9
VARIABLE = re.compile(r"\s*+([A-Za-z]\w*+)(?:\s*+[=,]\s*+|\s++)([-+.\d][-+.\deEdD]*+)\s*+")


def is_zmatrix(lines: list[str]) -> bool:
    """Tell whether lines begin as a Z-matrix does: with an atom that has no coordinates."""
    return bool(lines) and len(split_fields(lines[0])) == 1


def find_zmatrix(lines: list[str]) -> int | None:
    """Return the index of the line at which a Z-matrix begins; None if there is none."""
    rows = [(place, fields) for place, line in enumerate(lines) if (fields := split_fields(line))]
    for (place, first), (_, second) in pairwise(rows):
        if is_atom(first):
            break
        if len(first) == 1 and len(second) == 3 and second[1] in ("1", first[0]) and first[0][0].isalpha():
            return place
    return None


def parse_zmatrix_file(text: str) -> list[Geometry]:
    """Parse a Z-matrix and its variables. Lines around them may state the charge, multiplicity and unit."""
    lines = text.split("\n")
    start = find_zmatrix(lines) or 0
    body, remarks = [], lines[:start]
    for place, line in enumerate(lines[start:], start):
        remarks += re.findall(r"[#!].*", line)
        if re.match(r"\s*(?:[}$*]|end\b)", line, re.IGNORECASE):  # another program's block closes
            remarks += lines[place:]
            body += [later for later in lines[place:] if VARIABLE.fullmatch(later)]
            break
        (remarks if parse_statements(line.partition("#")[0]) else body).append(line)
    return [apply_statements(parse_zmatrix(body), remarks)]


def parse_zmatrix(lines: list[str]) -> Geometry:
    """Convert lines such as ``O``, ``H 1 0.96``, ``H 1 r 2 104.5`` and ``r = 0.96`` to Cartesian coordinates.

    A line refers to earlier atoms by their number from 1, or by a unique label. Angles are in degrees, and
    the coordinates have the unit of the bond lengths.
    """
    lines = [re.split(r"[#!]", line, maxsplit=1)[0] for line in lines]
    lines = [line for line in lines if not re.fullmatch(r"(?i)\s*(?:variables|constants):?\s*", line)]
    variables: dict[str, str] = {}
    for name, value in (match.groups() for match in map(VARIABLE.fullmatch, lines) if match):
        if variables.setdefault(name.lower(), value) != value:
            raise InputError(f"the Z-matrix gives {name} two values")
    rows = [fields for line in lines if not VARIABLE.fullmatch(line) and (fields := split_fields(line))]
    if len(rows) > 2 * MAX_ATOMS:
        raise InputError(f"{len(rows)} atoms are past the limit of {MAX_ATOMS}")
    atoms: list[Atom] = []
    known: dict[str, np.ndarray | None] = {}  # by number and by label; None for a label that is shared
    for fields in rows:
        form = _FORMS[min(len(atoms), 3)]
        try:
            if len(fields) - (fields[7:] == ["0"]) != len(form.split()):  # Gaussian may add that 0.
                raise InputError(f"expected '{form}'")
            values = [_look_up(word, variables) for word in fields[2::2]]
            symbol, internal = parse_atom([fields[0], *(*values, "0", "0", "0")[:3]])
            position = _place_atom(_find_anchors(fields[1:6:2], known), *internal)
        except InputError as error:
            raise InputError(f"Z-matrix line {' '.join(fields)[:80]!r}: {error}") from None
        x, y, z = (np.round(position, 12) + 0.0).tolist()
        atoms.append((symbol, (x, y, z)))
        known[str(len(atoms))] = position
        if not fields[0].isdigit():
            known[fields[0].lower()] = None if fields[0].lower() in known else position
    # Dummy atoms are usual in a Z-matrix, so they are dropped without a warning.
    return make_geometry(atom for atom in atoms if atom[0] is not None)


def _look_up(word: str, variables: dict[str, str]) -> str:
    """Return a number unchanged, or the value of a variable such as ``r`` or ``-r``."""
    if is_number(word):
        return word
    value = variables.get(word.lower().removeprefix("-").removeprefix("+"), "")
    if not is_number(value):
        raise InputError(f"{word[:20]!r} is neither a number nor a variable that has one")
    return repr(-parse_number(value)) if word[0] == "-" else value


def _find_anchors(words: list[str], known: dict[str, np.ndarray | None]) -> list[np.ndarray]:
    anchors = [position for word in words if (position := known.get(word.lower())) is not None]
    if len(set(map(id, anchors))) < len(words):
        raise InputError(
            "it must refer to different earlier atoms, by their numbers from 1 or their own labels"
        )
    return anchors


def _place_atom(anchors: list[np.ndarray], length: float, angle: float, dihedral: float) -> np.ndarray:
    """Return the position of an atom from its internal coordinates and its reference atoms A, B and C.

        r = A + length (cos(angle) u + sin(angle) (cos(dihedral) v + sin(dihedral) cross(v, u)))

    u is the unit vector from A to B, and v that along the part of C - B perpendicular to u. So the bond makes
    ``angle`` with AB, and is turned about AB by ``dihedral`` from the side of C. Both are in degrees. The
    first atom is put at the origin, the second on the z axis and the third in the xz plane.
    """
    if not anchors:
        return np.zeros(3)
    if length <= 0 or not 0 <= angle <= 180:
        raise InputError("a length must be positive, and an angle from 0 to 180 degrees")
    if len(anchors) == 1:
        return anchors[0] + (0, 0, length)
    axis = _normalise(anchors[1] - anchors[0])
    if angle in (0, 180):
        return anchors[0] + length * axis * (-1 if angle else 1)
    aside = anchors[2] - anchors[1] if len(anchors) == 3 else np.array([1.0, 0, 0])
    aside = _normalise(aside - (aside @ axis) * axis)
    angle, dihedral = math.radians(angle), math.radians(dihedral)
    turned = math.cos(dihedral) * aside + math.sin(dihedral) * np.cross(aside, axis)
    return anchors[0] + length * (math.cos(angle) * axis + math.sin(angle) * turned)


def _normalise(vector: np.ndarray) -> np.ndarray:
    if (norm := np.linalg.norm(vector)) < _COLLINEAR:
        raise InputError("the atoms that it refers to lie on a line; add a dummy atom X beside them")
    return vector / norm


# Inline geometries, as typed on the command line: Cartesian coordinates or a Z-matrix.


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
